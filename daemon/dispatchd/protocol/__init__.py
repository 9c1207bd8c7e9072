"""The MQTT topics and their messages, which the service, the gateway and the commands share."""
