"""The built-in backends pass the conformance suite that the package ships."""

import asyncio
import logging

import pytest

from harbor_env.sandboxes import BackendOptions, Sandbox, SandboxSpec
from harbor_env.sandboxes.registry import make_backend
from harbor_env.sandboxes.testing import BackendConformance
from support.needs import BASE_IMAGE
from support.tasks import write_files


class TestBuiltInBackends(BackendConformance):
    @pytest.fixture
    def image_name(self):
        return BASE_IMAGE


async def test_each_step_is_logged_at_debug_level(sandbox_name, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "harbor_env")
    backend = make_backend(sandbox_name, BackendOptions())
    await backend.pull(BASE_IMAGE)
    image = await backend.build(write_files(tmp_path, {"Dockerfile": f"FROM {BASE_IMAGE}\nWORKDIR /app\n"}))
    sandbox = Sandbox(await backend.launch(SandboxSpec(image, network="off")), image, {}, None)
    await sandbox.stop()
    for step in (f"pulling {BASE_IMAGE}", f"building {tmp_path}", f"launched {sandbox.id}"):
        assert f"{sandbox_name}: {step}" in caplog.text
    assert f"stopped the sandbox {sandbox.id}" in caplog.text


async def test_a_new_file_never_covers_what_a_quick_process_wrote_into_it(local):
    """The guard's bait is such a file, and a forger that it covered would go unseen."""
    image = await local.pull(BASE_IMAGE)
    sandbox = Sandbox(await local.launch(SandboxSpec(image, network="off")), image, {}, None)
    forge = "until [ -e /bait ]; do :; done; echo 1 >/bait; : >/forged; while [ -e /forged ]; do :; done"
    forger = asyncio.create_task(sandbox.exec(f"for round in {{1..200}}; do {forge}; done", timeout=120))
    try:
        for _ in range(200):
            await sandbox.files.write("/bait", b"0\n")
            while not await sandbox.files.tree("/forged"):
                assert not forger.done()
            assert (await sandbox.files.read("/bait")).startswith(b"1\n")
            await sandbox.files.remove("/bait")
            await sandbox.files.remove("/forged")
        await forger
    finally:
        await sandbox.stop()
