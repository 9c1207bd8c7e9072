"""What every model of a published message has in common."""

from pydantic import BaseModel, ConfigDict


class Published(BaseModel):
    """A later release may add keys to what it publishes, so readers pass over those that they do not know."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)
