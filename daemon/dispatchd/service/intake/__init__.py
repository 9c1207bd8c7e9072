"""From a message that arrives to the part of the service that it is for, and to its acknowledgement."""
