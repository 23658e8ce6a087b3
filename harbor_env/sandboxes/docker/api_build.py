"""Building through the bare Engine API, where no client of Docker's can have a session with BuildKit."""

import io
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import IO, Any

import docker
from docker.auth import AuthConfig

from harbor_env.sandboxes.backend import BackendOptions
from harbor_env.sandboxes.build_context import BuildContext
from harbor_env.sandboxes.rewriting import ExtraFiles, Rewritten

_OUR_DOCKERFILE = ".harbor-env.Dockerfile"


def can_stay_in_place(context: BuildContext) -> bool:
    """With no session, BuildKit takes the Dockerfile from among the files that COPY sees."""
    path = context.dockerfile_path
    return path.is_relative_to(context.folder) and PurePosixPath(path).relative_to(context.folder) in context.included


def build_with_buildkit(
    api: docker.APIClient, context: BuildContext, dockerfile: str, tag: str, options: BackendOptions
) -> Iterator[dict[str, Any]]:
    api.params = {"version": "2"}  # The Engine API has this switch; the SDK has no argument for it.
    name = str(context.dockerfile_path.relative_to(context.folder)) if can_stay_in_place(context) else _OUR_DOCKERFILE
    replaced = {}
    if name == _OUR_DOCKERFILE or dockerfile != context.dockerfile().text:
        replaced[name] = dockerfile.encode(errors="surrogateescape")
    yield from _send(api, context, replaced, options, dockerfile=name, tag=tag, target=context.recipe.target)


def build_rewritten(
    api: docker.APIClient, context: BuildContext, rewritten: Rewritten, tag: str, options: BackendOptions
) -> Iterator[dict[str, Any]]:
    if rewritten.extra_files.is_used:
        _import(api, rewritten.extra_files)
    # The classic builder hides the two files from COPY if the ignore file lists them.
    if PurePosixPath(".dockerignore") in context.included:
        ignored = (context.folder / ".dockerignore").read_bytes() + f"\n!.dockerignore\n{_OUR_DOCKERFILE}\n".encode()
    else:
        ignored = f".dockerignore\n{_OUR_DOCKERFILE}\n".encode()
    replaced = {_OUR_DOCKERFILE: rewritten.content, ".dockerignore": ignored}
    yield from _send(api, context, replaced, options, dockerfile=_OUR_DOCKERFILE, tag=tag, target=rewritten.target)


def _send(
    api: docker.APIClient, context: BuildContext, replaced: Mapping[str, bytes], options: BackendOptions, **more: Any
) -> Iterator[dict[str, Any]]:
    # The bases are there already. Left alone, the SDK would ask every credential helper, and fail with any of them.
    api._auth_configs = AuthConfig({"auths": {"harbor-env.invalid": {}}})
    with tempfile.TemporaryFile() as archive:
        _pack(context, replaced, archive)
        yield from api.build(
            fileobj=archive,
            custom_context=True,
            buildargs=dict(context.recipe.arguments),
            nocache=options.rebuild,
            rm=True,
            forcerm=True,
            decode=True,
            network_mode=options.network,
            extra_hosts=dict(options.extra_hosts) or None,
            **more,
        )


def _pack(context: BuildContext, replaced: Mapping[str, bytes], archive: IO[bytes]) -> None:
    """The SDK's own packer keeps the host's owners, and writes PAX headers, which BuildKit takes for a Dockerfile."""

    def owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
        # The folder itself comes first, since BuildKit looks for a plain header at the start.
        tar.add(context.folder.resolve(), ".", recursive=False, filter=owned_by_root)
        for path in context.included:
            if str(path) not in replaced:
                tar.add(context.folder / path, path, recursive=False, filter=owned_by_root)
        for name, content in replaced.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    archive.seek(0)


def _import(api: docker.APIClient, files: ExtraFiles) -> None:
    repository, _, tag = files.image_name.partition(":")
    if not api.images(files.image_name):
        api.import_image_from_data(files.as_tar(), repository, tag)
