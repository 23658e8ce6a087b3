"""Small images that can run a trial: the host's bash as a shared base, and 1 MiB of each one's own."""

import os
import re
import shutil
import subprocess
import uuid
from pathlib import Path

from support.archives import write_image
from support.registry import push
from support.tasks import write_files, write_task

MIB = 1 << 20


class SmallImages:
    """No image or layer of theirs is anyone else's, so a test may evict them from a shared engine."""

    def __init__(self, folder, registry):
        self._folder, self._registry = folder, registry
        self.token = uuid.uuid4().hex
        bash = shutil.which("bash")
        libraries = re.findall(r"/\S+", subprocess.check_output(["ldd", bash], text=True))
        self._base = {path.lstrip("/"): Path(path).read_bytes() for path in libraries}
        self._base |= {"bin/bash": Path(bash).read_bytes(), "etc/passwd": b"root:x:0:0::/:/bin/bash\n"}
        self._base[self.token] = b""
        self._pushed = {}

    def limit_gb(self, images):
        """Room for the base and this many."""
        return (sum(map(len, self._base.values())) + (images + 0.5) * MIB) / (1 << 30)

    def archive(self, label):
        layers = [self._base] if label == "base" else [self._base, self._own_files(label)]
        return write_image(
            self._folder / f"{self.token}-{label}.tar", layers, f"small-{self.token}:{label}", mode=0o755
        )

    def name(self, label):
        """In the registry."""
        if label not in self._pushed:
            self._pushed[label] = f"{self._registry}/{self.token}:{label}"
            push(self.archive(label), self._pushed[label])
        return self._pushed[label]

    def task(self, label, *, built=False, toml="", **case):
        """Its reward is 1 only in its own image, and after the oracle."""
        case = {"solve": ": > /solved", "check": f'[ "$(< /label)" = {label} -a -s /filler -a -e /solved ]'} | case
        folder, toml = self._folder / "tasks" / f"task-{label}", f"{toml}\n[environment]\nallow_internet = false\n"
        if not built:
            return write_task(folder, toml=f"{toml}docker_image = '{self.name(label)}'", **case)
        files = {f"environment/own/{name}": content for name, content in self._own_files(label).items()}
        dockerfile = f"FROM {self.name('base')}\nCOPY own /\n"
        write_task(folder, toml=toml, **case)
        return write_files(folder, files | {"environment/Dockerfile": dockerfile})

    def _own_files(self, label):
        return {"label": str(label).encode(), "filler": os.urandom(MIB), self.token: b""}
