from contextlib import ExitStack, closing

import pytest

from tests.gateway.peers import PEERS
from tests.gateway.rig import Dispatcher, InThread, write_gateway
from tests.integration.conftest import broker  # noqa: F401


@pytest.fixture
def dispatcher(broker):  # noqa: F811
    with closing(Dispatcher(broker.port)) as client:
        yield client


@pytest.fixture(scope="session")
def shared_peer(tmp_path_factory):
    """A peer takes seconds to start, so tests take turns with one of each protocol."""
    started = {}
    with ExitStack() as stack:

        def peer(protocol):
            if protocol not in started:
                started[protocol] = stack.enter_context(PEERS[protocol](tmp_path_factory.mktemp(protocol)))
            started[protocol].reset()
            return started[protocol]

        yield peer


@pytest.fixture
def start(tmp_path, broker, dispatcher):  # noqa: F811
    """Starts a gateway with these links."""
    with ExitStack() as stack:

        def start_gateway(*links, **keys):
            since = len(dispatcher.heard)
            running = InThread(write_gateway(tmp_path, broker.port, links, **keys))
            stack.callback(running.stop)
            dispatcher.wait("gateways/main/status", since, state="running")
            return running

        yield start_gateway
