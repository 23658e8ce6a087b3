"""What a sandbox backend must do."""

import platform
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, Self, runtime_checkable

from harbor_env.errors import SandboxError, UnsupportedFeatureError
from harbor_env.sandboxes.supervisor.link import Link

if TYPE_CHECKING:
    from harbor_env.sandboxes.compose.project import Project

# The command that Harbor gives a container, and so the arguments that an ENTRYPOINT expects.
KEEP_ALIVE = ("sh", "-c", "sleep infinity")
SUPERVISOR = "/.supervisor"  # removed as soon as it runs
STAND_IN = "stand-in made of the host's system folders"
DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


@dataclass(frozen=True)
class BackendOptions:
    network: str | None = None  # for builds, and for tasks that may use one
    extra_hosts: Mapping[str, str] = field(default_factory=dict)
    stand_in_image: bool = False
    rebuild: bool = False  # Build each Dockerfile once more, with no cache.
    force_build: bool = False  # Build each once more. Only an engine may use its cache of layers, as under Harbor.


@dataclass(frozen=True)
class Image:
    id: str
    name: str
    architecture: str
    env: Mapping[str, str]
    user: str
    workdir: str
    entrypoint: tuple[str, ...]
    healthcheck: Mapping[str, Any]
    command: tuple[str, ...] = KEEP_ALIVE
    volumes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # ways in which it may differ from the image that Harbor would build

    @property
    def is_stand_in(self) -> bool:
        return self.name == STAND_IN

    @classmethod
    def from_config(cls, id: str, name: str, architecture: str, config: Mapping[str, Any]) -> Self:
        """`config` has the fields that OCI and Docker images share."""
        env = dict(entry.partition("=")[::2] for entry in config.get("Env") or ())
        return cls(
            id=id,
            name=name,
            architecture=architecture,
            env={"PATH": DEFAULT_PATH} | env,
            user=config.get("User") or "0",
            workdir=config.get("WorkingDir") or "/",
            entrypoint=tuple(config.get("Entrypoint") or ()),
            healthcheck=config.get("Healthcheck") or {},
            volumes=tuple(sorted(config.get("Volumes") or ())),
        )


@dataclass(frozen=True)
class Recipe:
    """How a Compose file has a folder built."""

    dockerfile: str = "Dockerfile"
    arguments: tuple[tuple[str, str], ...] = ()
    target: str | None = None
    # Names that other services of the project build, each with the name that our build of it has.
    sibling_images: tuple[tuple[str, str], ...] = ()


class Sidecars(Protocol):
    async def exec(self, service: str, command: str, user: str | int | None, timeout: float) -> str | None:
        """Returns what went wrong, if anything did."""

    async def archive(self, service: str, path: str, target: IO[bytes], limit: int) -> bool:
        """Write a tar of `path`. False if there is no such path."""


@dataclass(frozen=True)
class SandboxSpec:
    image: Image
    network: Literal["on", "off", "relayed"] = "on"  # relayed: none of its own, but fit for a Relay
    cpus: float | None = None
    memory_mb: int | None = None
    storage_mb: int | None = None
    max_processes: int | None = None
    gpus: int | None = None
    project: "Project | None" = None

    def hosts(self, options: BackendOptions) -> Mapping[str, str]:
        """For /etc/hosts. A relay must be asked for each name, and applies these itself."""
        return {} if self.network == "relayed" else options.extra_hosts


# What ended a sandbox before we did: the host, its lack of memory, or something else that happened in it.
Ending = Literal["outside", "memory", "inside"]


@dataclass(frozen=True)
class Machine:
    """A launched sandbox, as its backend hands it over."""

    id: str
    link: Link
    destroy: Callable[[], Awaitable[None]]
    preserve: Callable[[], Awaitable[str]]  # Keeps a copy of its files, and says where.
    ending: Callable[[], Awaitable[Ending]]  # Asked once the link is lost, and before `destroy`.
    unenforced: tuple[str, ...] = ()  # limits that were asked for and do not apply
    sidecars: Sidecars | None = None
    all_users: bool = True  # False where nobody but root can exist
    host_disk: str = "/"  # a path in it that lies on the disk which it shares with others


@dataclass(frozen=True)
class Capabilities:
    """What a backend can do. A task that needs more is refused by name, before anything starts."""

    compose: bool = False
    gpus: bool = False


class Backend(Protocol):
    name: str
    capabilities: Capabilities
    options: BackendOptions

    async def pull(self, reference: str) -> Image:
        """The image of this name, fetched if it is not here yet."""

    async def build(self, context: Path, recipe: Recipe | None = None) -> Image:
        """The image of the Dockerfile in `context`, built once for each content."""

    async def layer(self, base: Image, key: str, fill: Callable[[Machine], Awaitable[None]]) -> Image:
        """`base` with the files that `fill` leaves in an online sandbox, made once for each base and key."""

    async def launch(self, spec: SandboxSpec) -> Machine:
        """Start the supervisor as root and as PID 1. Leaves nothing behind if it fails or is cancelled."""


class Needs(NamedTuple):
    cpus: float
    memory_mb: int
    image_key: str  # the same for trials that use the same image


@runtime_checkable
class Cluster(Protocol):
    name: str
    capabilities: Capabilities
    options: BackendOptions

    def reserve(self, needs: Needs) -> AbstractAsyncContextManager[Backend]:
        """The backend of a machine that has room, for the length of one trial."""


def host_architecture() -> str:
    return {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())


def supervisor_path(architecture: str) -> Path:
    if architecture not in ("amd64", "arm64"):
        raise UnsupportedFeatureError(f"The image is for {architecture}. Only amd64 and arm64 images can run.")
    path = Path(__file__).parent / "supervisor" / "bin" / architecture
    if not path.exists():
        raise SandboxError(f"{path} is missing. It is compiled when harbor-env is installed: run `pip install -e .`.")
    return path
