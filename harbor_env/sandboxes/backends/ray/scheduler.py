"""Choosing a node for a trial. Ray holds the CPUs and memory for it, so other work on the cluster is respected."""

import asyncio
import contextlib
import dataclasses
import logging
import time
from collections.abc import AsyncIterator, Callable

from ray.util import placement_group, placement_group_table, remove_placement_group

from harbor_env.errors import NoCapacityError, SandboxError
from harbor_env.sandboxes.backend import Backend, Capabilities, Needs
from harbor_env.sandboxes.backends.ray.connection import connect
from harbor_env.sandboxes.backends.ray.node import Node
from harbor_env.sandboxes.backends.ray.nodes import KnownNode, Nodes
from harbor_env.sandboxes.backends.ray.remote import RemoteBackend
from harbor_env.sandboxes.backends.ray.reservation import Reservation
from harbor_env.sandboxes.spec import BackendOptions

_WAIT_FOR_A_WARM_NODE_SEC = 1
# After one trial has waited in vain, the next ones do not, so that a job can stop. Later ones ask for a node again.
_REMEMBER_SHORTAGE_SEC = 30

logger = logging.getLogger("harbor_env")


class RayCluster:
    """The nodes of a Ray cluster, each of which runs the backend named `sandbox`."""

    name = "ray"

    def __init__(
        self,
        address: str,
        sandbox: str,
        capabilities: Capabilities,
        options: BackendOptions,
        actor_class: type[Node] = Node,
    ) -> None:
        # A Compose project does not cross the network, and no GPU is reserved.
        self.capabilities = dataclasses.replace(capabilities, compose=False, gpus=False)
        self.options = options
        connect(address)
        self._nodes = Nodes(actor_class, sandbox, options)
        self._gave_up_at: dict[str, float] = {}
        self._waiting_for: set[str] = set()

    @contextlib.asynccontextmanager
    async def reserve(self, needs: Needs) -> AsyncIterator[Backend]:
        async with self.hold(needs) as reservation:
            yield RemoteBackend(reservation, self.capabilities, self.options, needs.image_key)

    @contextlib.asynccontextmanager
    async def hold(self, needs: Needs) -> AsyncIterator[Reservation]:
        """A place on a node with room. It waits for a busy cluster without limit."""
        bundle = {"CPU": needs.cpus}
        if needs.memory_mb:
            bundle["memory"] = needs.memory_mb << 20
        if not any(node.handle for node in self._nodes.alive()):  # Each says which images it has.
            await asyncio.gather(*(self._nodes.actor_on(node) for node in self._nodes.alive() if node.fits(bundle)))
        while True:
            async with self._room(bundle, needs) as node:
                handle = await self._nodes.actor_on(node) if node else None
                if handle:
                    reservation = Reservation(handle)
                    try:
                        yield reservation
                    finally:
                        await reservation.end()
                    return

    @contextlib.asynccontextmanager
    async def _room(self, bundle: dict[str, float], needs: Needs) -> AsyncIterator[KnownNode | None]:
        """Yields None if it is worth asking anew."""
        usable = [node for node in self._nodes.alive() if node.fits(bundle) and not node.is_avoided]
        warm = [node.id for node in usable if needs.image_key in node.images]
        if warm and len(warm) < len(usable):
            deadline = time.monotonic() + _WAIT_FOR_A_WARM_NODE_SEC
            async with _holding(bundle, f"in({','.join(warm)})", lambda: time.monotonic() < deadline) as id:
                if id:
                    yield self._nodes.get(id)
                    return
        avoided, last_seen = self._avoided(), time.monotonic()

        def keep_waiting() -> bool:
            nonlocal last_seen
            if self._has_a_node_for(bundle, needs, last_seen):
                last_seen = time.monotonic()
            return self._avoided() == avoided

        # It names no node that it must be on, so that an autoscaler adds one.
        async with _holding(bundle, f"!in({','.join(avoided)})" if avoided else None, keep_waiting) as id:
            yield self._nodes.get(id) if id else None

    def _avoided(self) -> list[str]:
        return [node.id for node in self._nodes.alive() if node.is_avoided]

    def _has_a_node_for(self, bundle: dict[str, float], needs: Needs, last_seen: float) -> bool:
        """Busy or not. Raises if there is no use in waiting for one."""
        size = f"{needs.cpus:g} CPUs"
        if needs.memory_mb:
            size += f" and {needs.memory_mb} MB of memory"
        large = [node for node in self._nodes.alive() if node.fits(bundle)]
        if any(not node.is_avoided for node in large):
            self._waiting_for.discard(size)
            self._gave_up_at.pop(size, None)
            return True
        if large:
            raise SandboxError(" ".join(node.problem for node in large))
        now, shortage = time.monotonic(), f"No node of the Ray cluster has {size}"
        if now >= last_seen + needs.wait_sec:
            self._gave_up_at[size] = now
            self._waiting_for.discard(size)
        if size in self._gave_up_at and now < self._gave_up_at[size] + _REMEMBER_SHORTAGE_SEC:
            raise NoCapacityError(f"{shortage}, and none joined within {needs.wait_sec:g} s (ray_wait_sec).")
        if size not in self._waiting_for:
            self._waiting_for.add(size)
            logger.warning("%s. Waiting up to %g s for one to join.", shortage, needs.wait_sec)
        return False


@contextlib.asynccontextmanager
async def _holding(
    bundle: dict[str, float], node_ids: str | None, keep_waiting: Callable[[], bool]
) -> AsyncIterator[str | None]:
    """Yields the id of the node on which the resources are held, or None. `node_ids` is a selector of Ray's."""
    group = placement_group([bundle], bundle_label_selector=[{"ray.io/node-id": node_ids}] if node_ids else None)
    try:
        began = time.monotonic()
        while (table := placement_group_table(group))["state"] != "CREATED" and keep_waiting():
            await asyncio.sleep(min(0.005 + (time.monotonic() - began) / 10, 0.5))
        yield table["bundles_to_node_id"][0] if table["state"] == "CREATED" else None
    finally:
        remove_placement_group(group)
