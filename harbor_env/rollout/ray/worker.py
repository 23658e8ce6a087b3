"""What runs on each node for whole trials."""

import asyncio
import contextlib
import logging
import shutil
import tempfile
from collections import deque
from pathlib import Path
from typing import IO

from harbor_env.models.tokens.model import preload_chat_format
from harbor_env.rollout.attempt import Attempt
from harbor_env.rollout.ray.order import Order, WorkersReply, load_task, shrink
from harbor_env.rollout.runner import Runner
from harbor_env.sandboxes.backends.ray.folders import PIECE_BYTES, pack
from harbor_env.sandboxes.backends.ray.node import Node
from harbor_env.tasks.files import walk
from harbor_env.tasks.variables import with_host_variables
from harbor_env.trial.output.logs import LogFolder
from harbor_env.trial.result import TrialResult


class _Warnings(logging.Handler):
    """Keeps what is logged on the node, where no one would read it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._messages: deque[str] = deque(maxlen=100)

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())

    def take(self) -> list[str]:
        return [self._messages.popleft() for _ in range(len(self._messages))]


class Worker(Node):
    """The actor that runs whole trials on one node, with a Runner of its own. The caller does the retries."""

    def __init__(self) -> None:
        self._runner = Runner()
        self._running: dict[str, asyncio.Task[WorkersReply]] = {}
        self._abandoned: deque[str] = deque(maxlen=10_000)
        self._unsent_logs: dict[str, IO[bytes]] = {}
        self._warnings = _Warnings()
        logging.getLogger("harbor_env").addHandler(self._warnings)

    async def run_trial(self, ticket: str, order: Order) -> WorkersReply | None:
        """None if it was abandoned."""
        if ticket in self._abandoned:
            return None
        running = self._running[ticket] = asyncio.create_task(self._run_with_logs(ticket, order))
        await asyncio.wait([running])
        del self._running[ticket]
        return None if running.cancelled() else running.result()

    async def more_logs(self, ticket: str) -> bytes:
        """The last piece is a short one."""
        piece = self._unsent_logs[ticket].read(PIECE_BYTES)
        if len(piece) < PIECE_BYTES:
            self._unsent_logs.pop(ticket).close()
        return piece

    async def abandon(self, ticket: str) -> None:
        """Returns once the trial's sandboxes are gone."""
        self._abandoned.append(ticket)  # Ray may deliver this before the order.
        running = self._running.get(ticket)
        if running:
            running.cancel()
            await asyncio.wait([running])
        with contextlib.suppress(KeyError):
            self._unsent_logs.pop(ticket).close()

    async def _run_with_logs(self, ticket: str, order: Order) -> WorkersReply:
        if order.log_places is None:
            return WorkersReply(await self._run(order, None), b"", self._warnings.take())
        folder = Path(tempfile.mkdtemp(dir=self._incoming.name))
        try:
            result = await self._run(order, LogFolder(folder, order.log_places))
            try:
                self._unsent_logs[ticket] = await asyncio.to_thread(_packed, folder)
            except Exception as error:  # The agent chose them, so this is no fault.
                result.warnings.append(f"Not copied out: the logs: {error}")
        finally:
            await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)
        logs = await self.more_logs(ticket) if ticket in self._unsent_logs else b""
        return WorkersReply(result, logs, self._warnings.take())

    async def _run(self, order: Order, log_folder: LogFolder | None) -> TrialResult:
        self.note_image(order.image_key)
        runner = self._runner = self._runner.with_config(order.config)
        endpoint = order.endpoint
        if endpoint:
            await preload_chat_format(endpoint.tokenizer, endpoint.sampling_args)
        attempt = Attempt(load_task(order), log_folder=log_folder, endpoint=endpoint, served_as=order.served_as)
        with with_host_variables(order.variables):
            result = await runner.try_here(attempt)
        result.turns = shrink(result.turns)
        return result


def _packed(folder: Path) -> IO[bytes]:
    archive = tempfile.TemporaryFile()  # noqa: SIM115 - It is closed once it has been sent.
    pack(folder, (entry for entry, _ in walk(folder)), archive)
    return archive
