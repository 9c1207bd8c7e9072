"""The gateway: a process of its own that turns setpoints into a plant's protocols, and the plant's readings back.

`config/` reads and checks its file. `setpoints`, `control` and `readings` hold the rules, and do no I/O. `link` applies
them to one device, through one of the `drivers/`. `broker` and `monitor` face the service and the operator.
"""
