"""One trial's use of the test cache: recording it in the background, and supplying it to the tests once it is there."""

import asyncio
import contextlib
import copy
import dataclasses
import hashlib
import os
import time
from collections.abc import AsyncIterator, Callable, Collection
from pathlib import Path
from typing import Self

from harbor_env.cache import TEST_CACHES, cache_dir, named_lock, replace_entry, schedule_eviction
from harbor_env.concurrency import uninterrupted
from harbor_env.config.trial import TrialConfig
from harbor_env.errors import TrialError
from harbor_env.images.context import context_digest
from harbor_env.sandboxes import Backend, Image, Sandbox
from harbor_env.sandboxes.commands import UnixUser, look_up_user
from harbor_env.sandboxes.network.proxies import proxy_env_vars
from harbor_env.tasks import Step
from harbor_env.tasks.paths import TESTS
from harbor_env.tasks.variables import is_secret_name, resolve_env_vars
from harbor_env.trial.environment import Environment, brings_its_tests, phase_network
from harbor_env.trial.faults import require_shared_disk_space
from harbor_env.trial.result import CacheUse
from harbor_env.trial.test_cache.package_managers import installer_env_vars
from harbor_env.trial.test_cache.recording import Recording
from harbor_env.trial.test_cache.store import CacheIndex, CacheWriter, StoredCache, this_boot
from harbor_env.trial.test_cache.supply import Supply
from harbor_env.trial.test_cache.tests_text import TestsText
from harbor_env.trial.verifier import Verifier

_FORMAT = 3
_FAILURE_TTL_SEC = 3600  # The outage may be over by then.
_MIN_PACK_TTL_SEC = 24 * 3600  # Other processes may keep their caches for the default time.
_SHORT_RECORDING_SEC = 30  # A longer one is mostly the tests' own work, which no cache saves.
_GRACE_SEC = 10  # by which a recording's tests may end after those of a rollout that ran beside them
_MAX_RECORDINGS_WITHOUT_A_TRIAL = max(os.cpu_count() or 1, 4)


@dataclasses.dataclass
class _SharedRecording:
    """A recording that is under way. It outlives the trials that want it, so that none has to wait for a long suite.

    Attributes:
        backend: Runs its sandbox.
        task: Returns why no cache was made, or None.
        tests_ended: Is set once only the tests' files are left to store.
        started: Its start, by `time.monotonic`.
        trials: How many running trials want it.
        has_cold_rollout: Whether a rollout's tests have started without it.
    """

    backend: Backend
    task: asyncio.Task[str | None]
    tests_ended: asyncio.Event
    started: float = dataclasses.field(default_factory=time.monotonic)
    trials: int = 0
    has_cold_rollout: bool = False

    async def wait(self, seconds: float) -> None:
        """Wait for its end, unless its tests are still running after `seconds`."""
        await asyncio.wait([self.task], timeout=max(seconds, 0))
        if self.tests_ended.is_set():
            await asyncio.wait([self.task])


_recordings: dict[tuple[asyncio.AbstractEventLoop, Path], _SharedRecording] = {}


def recordings_on(backends: Collection[object] | None = None) -> list[asyncio.Task[str | None]]:
    """Return this event loop's unfinished recordings of test caches, on these backends or on all."""
    loop = asyncio.get_running_loop()
    shared = [each for (its_loop, _), each in list(_recordings.items()) if its_loop is loop]
    return [each.task for each in shared if backends is None or each.backend in backends]


def is_worth_caching(
    step: Step, environment: Environment, backend: Backend, image: Image, settings: TrialConfig
) -> bool:
    """Return whether a step's tests install something, in a sandbox that can be duplicated for a recording.

    Args:
        step: The step whose tests are to run.
        environment: The environment that the tests run in.
        backend: The backend that runs that environment.
        image: The image that the tests run in.
        settings: The trial's options.
    """
    capabilities = backend.capabilities
    if not (settings.test_cache and settings.verify and capabilities.test_caches and capabilities.snapshots):
        return False
    policy = step.verifier.network_or(environment.config.network)
    if policy.mode == "no-network" or backend.options.network == "none":
        return False
    if backend.options.stand_in_image or environment.gpus or environment.uses_compose:
        return False
    if image.volumes:  # A recording does not list what a volume starts with.
        return False
    return TestsText.installs(step.tests)


class VerifierCache:
    """The test cache of one step, for one trial. Use it with `async with`, until the step has been graded."""

    def __init__(
        self,
        step: Step,
        environment: Environment,
        backend: Backend,
        image: Image,
        settings: TrialConfig,
        *,
        waits: bool,
    ) -> None:
        """Open the cache in the background, or start recording it.

        Args:
            step: The step whose tests are to run.
            environment: The environment that the tests run in.
            backend: The backend on which to record.
            image: The image that the tests run in.
            settings: The trial's options.
            waits: Whether the tests wait for a recording however long it takes.
        """
        self._step = step
        self._environment = environment
        self._backend = backend
        self._image = image
        self._settings = settings
        self._waits = waits
        self._test_env = resolve_env_vars(step.verifier.env, settings.allow_env)
        self._stored: StoredCache | None = None
        self._recording: _SharedRecording | None = None
        self._is_first_cold_rollout = False
        self._unavailable: str | None = None
        self._supplies: dict[Sandbox, Supply] = {}
        self._wanted_since = time.time()
        self._started = asyncio.create_task(self._start())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            # The recording ends a little after this rollout. A job of one rollout would otherwise always abandon it.
            if self._recording and self._is_first_cold_rollout and not error_type:
                await self._recording.wait(_GRACE_SEC)
        finally:
            await self._close()

    async def _close(self) -> None:
        """Release the cache's files. A recording goes on, unless too many have outlived their trials."""
        self._started.cancel()
        if self._stored:
            self._stored.close()
        recording = self._recording
        if recording:
            recording.trials -= 1
            without_a_trial = [each for each in list(_recordings.values()) if not each.trials]
            if not recording.trials and len(without_a_trial) > _MAX_RECORDINGS_WITHOUT_A_TRIAL:
                recording.task.cancel()
        await uninterrupted(asyncio.gather(self._started, return_exceptions=True))

    async def wait(self) -> CacheIndex:
        """Wait for the cache, and return its index. If it could not be created, the index has only a `failure`."""
        await self._wait_for_recording()
        return self._stored.index if self._stored else CacheIndex(failure=self._unavailable)

    @contextlib.asynccontextmanager
    async def supplying(
        self, sandbox: Sandbox, verifier: Verifier, report: Callable[[CacheUse], None]
    ) -> AsyncIterator[None]:
        """Supply the cache to one run of the tests, which the block makes.

        Args:
            sandbox: The sandbox in which the tests are about to run. They may have run there before.
            verifier: Its `startup` is set, so that test.sh reports its installs.
            report: Gets which part of the cache was used, and why not more, even if the block fails.

        Raises:
            SandboxError: Only some of the files reached the sandbox.
        """
        await (self._wait_for_recording() if self._waits else self._wait_if_worthwhile(sandbox))
        stored = self._stored
        if not stored or not await self._has_our_script(sandbox):
            report(CacheUse(None, reason=self._unavailable or "The image has a test.sh of its own."))
            yield
            return
        supply = self._supplies.get(sandbox)
        if not supply:
            user = await self._user(sandbox)
            variables = {"HOME": user.home, **sandbox.variables, **self._test_env}
            may_mount = self._settings.preserve == "never"  # A preserved sandbox would lack the mounted files.
            name = self._step.verifier.user
            supply = Supply(stored, sandbox, self._tests, name, user.uid, variables, may_mount=may_mount)
            self._supplies[sandbox] = supply
            await supply.before_tests()
        try:
            async with supply.replaying() as verifier.startup:
                yield
        finally:
            report(supply.use)

    async def _start(self) -> None:
        self._tests = await asyncio.to_thread(TestsText.of, self._step.tests)
        self._directory = cache_dir() / TEST_CACHES / await asyncio.to_thread(self._key)
        self._stored = self._open_if_fresh()
        # On the host's network, the recording's tests could take a rollout's port, or talk to its server.
        if not (self._stored or (self._backend.options.network == "host" and self._tests.uses_loopback)):
            self._join_recording()

    def _join_recording(self) -> _SharedRecording:
        key = (asyncio.get_running_loop(), self._directory)
        if key not in _recordings:
            tests_ended = asyncio.Event()
            task = asyncio.create_task(self._make(tests_ended))
            _recordings[key] = _SharedRecording(self._backend, task, tests_ended)
            task.add_done_callback(lambda _: _recordings.pop(key))
        self._recording = _recordings[key]
        self._recording.trials += 1
        return self._recording

    async def _is_settled(self) -> bool:
        """Return whether the cache is open or unavailable. That stands, so a regrade meets what the first run met."""
        try:
            await self._started
        except (TrialError, OSError) as error:
            self._unavailable = f"It could not be made: {error}"
        return bool(self._stored or self._unavailable)

    async def _wait_for_recording(self) -> None:
        if not await self._is_settled():
            recording = self._recording or self._join_recording()
            await asyncio.wait([recording.task])
            self._settle(recording)

    async def _wait_if_worthwhile(self, sandbox: Sandbox) -> None:
        """Let one rollout run cold at once. The others wait for a short recording, which saves their installs."""
        if await self._is_settled():
            return
        recording = self._recording
        if not recording:
            self._unavailable = "On the host's network, only `harbor-env prepare` records tests that use localhost."
            return
        if not recording.has_cold_rollout:
            recording.has_cold_rollout = self._is_first_cold_rollout = True
        elif not recording.task.done() and not await sandbox.background():  # A process could use the time to finish.
            await recording.wait(recording.started + _SHORT_RECORDING_SEC - time.monotonic())
        self._settle(recording)

    def _settle(self, recording: _SharedRecording) -> None:
        """Open what the recording has stored, or note why there is nothing."""
        self._stored = self._open_if_fresh(made_after=self._wanted_since - 1)
        if not self._stored:
            task = recording.task
            failure = task.result() if task.done() and not task.cancelled() else None
            self._unavailable = failure or "It was not made yet."

    def _open_if_fresh(self, made_after: float = float("inf")) -> StoredCache | None:
        try:
            stored = StoredCache(self._directory)
        except OSError:
            return None
        ttl_sec = self._settings.test_cache_hours * 3600
        if stored.index.failure:
            ttl_sec = min(ttl_sec, _FAILURE_TTL_SEC)
        if 0 <= time.time() - stored.index.made_at < ttl_sec or stored.index.made_at > made_after:
            return stored
        stored.close()
        return None

    async def _has_our_script(self, sandbox: Sandbox) -> bool:
        try:
            return (await sandbox.files.read(f"{TESTS}/test.sh")).decode(errors="replace") == self._tests.script
        except OSError:
            return False

    async def _user(self, sandbox: Sandbox) -> UnixUser:
        user = self._step.verifier.user
        return await look_up_user(sandbox.files, sandbox.image.user if user is None else user)

    def _key(self) -> str:
        """Return the cache key. It covers all that runs in the recording, so no task's files can affect another's."""
        environment = self._environment
        options = self._backend.options
        verifier = self._step.verifier
        image = self._image
        variables = _without_secrets({**image.env, **proxy_env_vars(), **environment.env_vars(), **self._test_env})
        sandbox = (self._backend.name, image.id, image.user, image.workdir, environment.config.workdir, verifier.user)
        network = (
            options.network,
            sorted(options.extra_hosts.items()),
            verifier.network_or(environment.config.network),
        )
        uploaded = [*self._step.tests, None if environment.has("Dockerfile") else environment.directory]
        digests = [context_digest(directory) for directory in uploaded if directory and directory.is_dir()]
        facts = (_FORMAT, this_boot(), sandbox, network, sorted(variables.items()), digests)
        return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:32]

    async def _make(self, tests_ended: asyncio.Event) -> str | None:
        """Record the cache unless another process has, and return why that failed, or None."""
        try:
            async with named_lock(str(self._directory)):
                stored = self._open_if_fresh()
                if stored:
                    stored.close()
                    return None
                try:
                    with replace_entry(self._directory) as new:
                        await self._record(new, tests_ended)
                finally:  # It may have failed for lack of room.
                    schedule_eviction(self._settings.cache_limit_gb)
        except (TrialError, OSError) as error:
            return f"It could not be made: {error}"
        return None

    async def _record(self, directory: Path, tests_ended: asyncio.Event) -> None:
        step = self._step
        settings = self._settings
        environment = copy.copy(self._environment)
        environment.lowered_disks = []  # If this sandbox fills its disk, that must not count against the rollout.
        index = CacheIndex()
        # The task's services must not run twice. What its ENTRYPOINT does in a rollout counts as a change.
        image = dataclasses.replace(self._image, entrypoint=(), healthcheck={})
        async with contextlib.AsyncExitStack() as cleanup:
            sandbox = await environment.launch(self._backend, image)
            cleanup.push_async_callback(sandbox.stop)
            writer = cleanup.enter_context(contextlib.closing(CacheWriter(directory, sandbox.machine.link)))
            await environment.prepare(sandbox)
            if not brings_its_tests(environment, step):
                await Verifier(sandbox, step, settings).upload()
            user = await self._user(sandbox)
            variables = _without_secrets({"HOME": user.home, **sandbox.variables, **self._test_env})
            recording = Recording(sandbox, self._tests, step.verifier.user, user.uid, variables, writer, index)
            try:
                with phase_network(sandbox, step.verifier, environment.config):
                    await recording.run_tests(settings.time_for_tests(step.verifier.timeout_sec))
                tests_ended.set()
                await recording.keep_the_rest()
            except OSError as error:
                index = CacheIndex(failure=f"It could not be made: {error}")
            await require_shared_disk_space(sandbox)
            await sandbox.stop()
            await writer.finish(index, max(settings.test_cache_hours * 3600, _MIN_PACK_TTL_SEC))


def _without_secrets(variables: dict[str, str]) -> dict[str, str]:
    """Empty the secrets that no package manager needs, so that a recording pays for no judge."""
    needed = installer_env_vars(variables)
    return {name: "" if is_secret_name(name) and name not in needed else value for name, value in variables.items()}
