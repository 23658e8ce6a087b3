"""Choosing a node for a trial. Ray holds the CPUs and memory for it, so other work on the cluster is respected."""

import asyncio
import contextlib
import dataclasses
import logging
import os
import time
from collections.abc import AsyncIterator
from typing import Any

import ray
from ray.util import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from harbor_env.errors import ResourcesUnavailableError, SandboxError, TrialError
from harbor_env.sandboxes.backend import Backend, Capabilities, Needs
from harbor_env.sandboxes.backends.ray.node import Node
from harbor_env.sandboxes.backends.ray.remote import NodeHandle, RemoteBackend
from harbor_env.sandboxes.lifetime import Once
from harbor_env.sandboxes.spec import BackendOptions
from harbor_env.version import VERSION

_WAIT_FOR_A_WARM_NODE_SEC, _LOOK_AGAIN_SEC, _AVOID_FAILED_NODE_SEC = 1, 30, 300
_TIME_TO_START_SEC = 90

logger = logging.getLogger("harbor_env")


class RayCluster:
    """The nodes of a Ray cluster, each of which runs the backend named `sandbox`."""

    name = "ray"

    def __init__(self, address: str, sandbox: str, capabilities: Capabilities, options: BackendOptions) -> None:
        # A Compose project does not cross the network, and no GPU is reserved.
        self.capabilities = dataclasses.replace(capabilities, compose=False, gpus=False)
        self.options = options
        self._sandbox = sandbox
        self._nodes: dict[str, NodeHandle] = {}
        self._started: Once[None] = Once()
        if not ray.is_initialized():
            os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
            try:
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, RuntimeError, ValueError) as error:
                raise SandboxError(f"No Ray cluster answers at {address}: {error}") from None

    @contextlib.asynccontextmanager
    async def reserve(self, needs: Needs) -> AsyncIterator[Backend]:
        bundle = {"CPU": needs.cpus} | ({"memory": needs.memory_mb << 20} if needs.memory_mb else {})
        while True:
            nodes = await self._fit_nodes(bundle, needs)
            warm = [id for id, node in nodes.items() if needs.image_key in node.images]
            for ids, patience in ((warm, _WAIT_FOR_A_WARM_NODE_SEC), (list(nodes), _LOOK_AGAIN_SEC)):
                async with _holding(bundle, ids, patience) as id:
                    if id and not nodes[id].failure:
                        yield RemoteBackend(nodes[id], self.capabilities, self.options, needs.image_key)
                        return

    async def _fit_nodes(self, bundle: dict[str, float], needs: Needs) -> dict[str, NodeHandle]:
        alive = [node for node in ray.nodes() if node["Alive"]]
        large = [node for node in alive if all(node["Resources"].get(key, 0) >= bundle[key] for key in bundle)]
        if not large:
            raise ResourcesUnavailableError(
                f"No node of the Ray cluster has {needs.cpus:g} CPUs and {needs.memory_mb} MB of memory."
            )
        nodes = {node["NodeID"]: self._handle(node) for node in large}
        await asyncio.gather(*(self._start(node) for node in nodes.values()))
        working = {id: node for id, node in nodes.items() if not node.failure}
        if not working:
            raise SandboxError(" ".join(str(node.failure) for node in nodes.values()))
        return working

    def _handle(self, node: dict[str, Any]) -> NodeHandle:
        id = node["NodeID"]
        known = self._nodes.get(id)
        if known is None or (known.failure and time.monotonic() > known.failed_at + _AVOID_FAILED_NODE_SEC):
            here = NodeAffinitySchedulingStrategy(id, soft=False)
            actor = ray.remote(Node).options(num_cpus=0, max_concurrency=100_000, scheduling_strategy=here).remote()
            self._nodes[id] = NodeHandle(actor, f"{node['NodeManagerAddress']} ({id[:8]})")
        return self._nodes[id]

    async def _start(self, node: NodeHandle) -> None:
        async def start() -> None:
            try:
                async with asyncio.timeout(_TIME_TO_START_SEC):
                    node.sandbox, node.images = await node.call("start", VERSION, self._sandbox, self.options)
            except (TrialError, TimeoutError) as error:
                node.fail(f"The node {node.address} cannot run sandboxes: {str(error) or 'it does not answer.'}")
                logger.warning(node.failure)

        await self._started.get(f"start {node.actor}", start)


@contextlib.asynccontextmanager
async def _holding(bundle: dict[str, float], node_ids: list[str], patience: float) -> AsyncIterator[str | None]:
    """Yields the id of the node on which the resources are held, or None if none had room in time."""
    if not node_ids:
        yield None
        return
    group = placement_group([bundle], bundle_label_selector=[{"ray.io/node-id": f"in({','.join(node_ids)})"}])
    try:
        began = time.monotonic()
        while (table := placement_group_table(group))["state"] != "CREATED" and time.monotonic() < began + patience:
            await asyncio.sleep(min(0.005 + (time.monotonic() - began) / 10, 0.5))
        yield table["bundles_to_node_id"][0] if table["state"] == "CREATED" else None
    finally:
        remove_placement_group(group)
