"""Images for the local sandbox, with no Docker engine."""

import asyncio
import json
import os
import shlex
import subprocess
import tarfile

import pytest

from harbor_env.errors import SandboxBuildFailedError, SandboxError
from harbor_env.sandboxes import BackendOptions, Sandbox, SandboxSpec
from harbor_env.sandboxes.local.images import _may_have_an_engine
from harbor_env.sandboxes.registry import make_backend
from support.archives import convert, write_image
from support.cli import COMMAND, harbor_env, trials_of
from support.needs import BASE_IMAGE, require
from support.registry import image_registry, push
from support.tasks import write_files

pytestmark = pytest.mark.usefixtures("local", "no_engine")

LAYERS = [
    {"kept": b"1", "gone": b"", "directory/old": b"", "owned": {"uid": 1234, "mode": 0o4755}},
    {".wh.gone": b"", "directory/.wh..wh..opq": b"", "directory/new": b"", "kept": b"2"},
    {},
    {},
]
LOOK = """
import asyncio, pathlib
from harbor_env.sandboxes import BackendOptions, SandboxSpec
from harbor_env.sandboxes.registry import make_backend
from harbor_env.sandboxes.files import Files
async def main():
    backend = make_backend("local", BackendOptions())
    machine = await backend.launch(SandboxSpec(await backend.build(pathlib.Path("context")), network="off"))
    print(await Files(machine.link).status("/gone"), list(await Files(machine.link).tree("/directory")))
    await machine.destroy()
asyncio.run(main())
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A backend with an empty cache."""
    monkeypatch.setenv("HARBOR_ENV_CACHE", str(tmp_path / "cache with spaces"))
    yield make_backend("local", BackendOptions())
    harbor_env("clean", "--images")
    assert not list(tmp_path.glob("cache*/images*"))


@pytest.fixture
def registry(tmp_path):
    with image_registry(tmp_path) as address:
        yield address


async def assert_is_the_layered_image(backend, image):
    sandbox = Sandbox(await backend.launch(SandboxSpec(image, network="off")), image, {}, None)
    try:
        assert await sandbox.read_file("/kept") == b"2"
        assert await sandbox.files.status("/gone") is None
        assert list(await sandbox.files.tree("/directory")) == ["", "new"]
        assert (await sandbox.files.status("/owned")).mode == 0o104755
        assert image.env["FROM_IMAGE"] == "yes"
    finally:
        await sandbox.stop()


@pytest.mark.parametrize(
    ("form", "compression"), [("docker-archive", "gzip"), ("oci-archive", "gzip"), ("oci", "zstd:chunked")]
)
async def test_loading_an_archive(fresh, tmp_path, form, compression):
    source = write_image(tmp_path / "source.tar", LAYERS)
    convert(source, f"{form}:{tmp_path}/image:example/tiny:2", compression)
    assert "example/tiny:2" in harbor_env("load", tmp_path / "image").stdout
    await assert_is_the_layered_image(fresh, await fresh.pull("example/tiny:2"))
    context = write_files(tmp_path / "context", {"Dockerfile": "FROM example/tiny:2\nCOPY Dockerfile /"})
    await assert_is_the_layered_image(fresh, await fresh.build(context))


async def test_pulling_and_building_from_a_registry(fresh, registry, tmp_path):
    source, name = write_image(tmp_path / "source.tar", LAYERS), f"{registry}/team/tiny"
    push(source, name)
    others = [make_backend("local", BackendOptions()) for _ in range(3)]
    images = await asyncio.gather(*(each.pull(name) for each in others))
    assert len({image.id for image in images}) == 1
    await assert_is_the_layered_image(fresh, images[0])
    context = write_files(tmp_path / "context", {"Dockerfile": f"FROM {name}\nWORKDIR /work"})
    assert (await fresh.build(context)).workdir == "/work"


@pytest.mark.parametrize("compression", ["zstd", "zstd:chunked"])
async def test_pulling_zstd_layers(fresh, registry, tmp_path, compression):
    name = f"{registry}/zstd"
    push(write_image(tmp_path / "source.tar", LAYERS), name, compression)
    await assert_is_the_layered_image(fresh, await fresh.pull(name))
    context = write_files(tmp_path / "context", {"Dockerfile": f"FROM {name}\nWORKDIR /work"})
    await assert_is_the_layered_image(fresh, await fresh.build(context))


async def test_a_public_image_is_pulled_despite_a_missing_helper(fresh, registry, tmp_path, monkeypatch):
    source, name = write_image(tmp_path / "source.tar", LAYERS), f"{registry}/public"
    push(source, name)
    config = {"credsStore": "missing", "credHelpers": {registry: "missing"}}
    with monkeypatch.context() as patch:
        patch.setenv("DOCKER_CONFIG", str(write_files(tmp_path / "docker", {"config.json": json.dumps(config)})))
        assert (await fresh.pull(name)).env["FROM_IMAGE"] == "yes"


def test_a_cache_on_an_overlay(tmp_path):
    require(os.geteuid() == 0, "root, to mount an overlay")
    for name in ("lower", "upper", "work", "cache"):
        (tmp_path / name).mkdir()
    write_image(tmp_path / "image.tar", LAYERS)
    write_files(tmp_path, {"context/Dockerfile": "FROM tiny:1\nCOPY Dockerfile /", "look.py": LOOK})
    script = f"""
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay cache
        harbor_env() {{ {shlex.join(COMMAND)} "$@"; }}
        harbor_env load image.tar; harbor_env doctor --json > doctor.json
        sleep 1; harbor_env clean; ls scratch/*/unpacked-*/images/layers > after-clean
        rm -r scratch
        {COMMAND[0]} look.py > seen
        harbor_env clean --images
    """
    env = os.environ | {"HARBOR_ENV_CACHE": f"{tmp_path}/cache", "HARBOR_ENV_SCRATCH": f"{tmp_path}/scratch"}
    subprocess.run(["unshare", "--mount", "sh", "-ec", script], env=env, cwd=tmp_path, check=True)
    (layers,) = (
        row for row in json.loads((tmp_path / "doctor.json").read_text())["findings"] if "layers" in row["subject"]
    )
    assert (layers["works"], f"free in {tmp_path}/scratch" in layers["detail"]) == (True, True)
    assert len((tmp_path / "after-clean").read_text().split()) == 4  # with the stand-in's, which doctor tries
    assert (tmp_path / "seen").read_text() == "None ['', 'new']\n"
    assert not list(tmp_path.glob("scratch/*/unpacked-*"))


def test_buildah_runs_the_real_dockerfile(task, tmp_path, model):
    stages = (
        f"RUN echo {os.getpid()} > /made; ! curl -s {model.url}\nFROM {BASE_IMAGE}\nCOPY --from=0 /made /\nUSER nobody"
    )
    directory = task(dockerfile=stages, check=f'[ "$(cat /made) $(id -un)" = "{os.getpid()} nobody" ]')
    harbor_env("run", directory, "-o", tmp_path, "--job-name", "job")
    assert [(each["harbor_env"]["reward"], each["harbor_env"]["sandbox"]) for each in trials_of(tmp_path / "job")] == [
        (1, "local")
    ]


async def test_a_failed_build_shows_its_output(tmp_path):
    context = write_files(tmp_path, {"Dockerfile": f"FROM {BASE_IMAGE}\nRUN echo $((6 * 7))x; false"})
    with pytest.raises(SandboxBuildFailedError, match="42x"):
        await make_backend("local", BackendOptions()).build(context)


async def test_a_layer_cannot_write_outside_itself(fresh, tmp_path):
    link = {"type": tarfile.SYMTYPE, "linkname": str(tmp_path)}
    layer = {f"{tmp_path}/inside": b"", "link": link, "link/escaped": b"", f"{'../' * 20}{tmp_path}/climbed": b""}
    await fresh.images.load(write_image(tmp_path / "image.tar", [layer]), None)
    assert {path.name for path in tmp_path.iterdir()} == {"image.tar", "cache with spaces"}


async def test_a_layer_that_belies_its_digest_is_not_cached(fresh, tmp_path):
    with pytest.raises(SandboxError, match="does not match its digest"):
        await fresh.images.load(write_image(tmp_path / "image.tar", [{"a": b""}], digests=["sha256:" + "0" * 64]), None)
    assert not list(tmp_path.glob("cache*/images*/*/*"))


def test_a_file_that_is_no_archive_is_named(tmp_path):
    assert (
        "notes.txt cannot be read"
        in harbor_env("load", write_files(tmp_path, {"notes.txt": "hi"}) / "notes.txt", status=1).stderr
    )


@pytest.mark.parametrize("sign", [None, "DOCKER_HOST", "docker.sock", "config/contexts", "home/.docker/contexts"])
def test_an_engine_is_looked_for_only_if_there_is_a_sign_of_one(monkeypatch, tmp_path, sign):
    monkeypatch.setattr("harbor_env.host.DOCKER_SOCKET", str(tmp_path / "docker.sock"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path / "config"))
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/other.sock" if sign == "DOCKER_HOST" else "")
    if sign:
        (tmp_path / sign).mkdir(parents=True)
    assert _may_have_an_engine() == bool(sign)
