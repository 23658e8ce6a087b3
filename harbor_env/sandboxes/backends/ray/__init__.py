"""Sandboxes on the nodes of a Ray cluster.

Only the sandbox is elsewhere. The trial, the model's client, the hooks and the logs stay with the caller, so a
reward cannot differ from that on one machine, and no disk is shared.
"""
