"""Going through the stages in use. Variables are expanded here, by BuildKit's rules; the builder gets plain values."""

import copy
import hashlib
import itertools
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from e2b_dockerfile_utils import DockerfileHeredoc, ShellLex
from e2b_dockerfile_utils import DockerfileInstruction as Instruction

from harbor_env.errors import SandboxBuildFailedError
from harbor_env.sandboxes.images.context import BuildContext
from harbor_env.sandboxes.images.dockerfile import Dockerfile, Stage, flag_value
from harbor_env.sandboxes.images.names import full_name
from harbor_env.sandboxes.images.rewriting import copies, runs
from harbor_env.sandboxes.images.rewriting.extra_files import ExtraFiles
from harbor_env.sandboxes.images.rewriting.state import StageState
from harbor_env.sandboxes.images.rewriting.words import json_line, literal

Builder = Literal["buildah", "classic"]  # Podman's service counts as classic, since it has the same API.

_KNOWN_FLAGS = {"buildah": ("--from", "--chown", "--chmod", "--mount"), "classic": ("--from", "--chown")}
_CHANGE_NO_FILE = re.compile(r"--link(=.*)?|--network=default|--security=sandbox|--start-interval=.*")
_CAN_BE_LEFT_OUT = ("--network", "--checksum")
_WRITES_A_NETWORK_FILE = re.compile(r"(?:>|\btee (?:-a )?)\s*(/etc/(?:hosts|hostname|resolv\.conf))(?![\w./-])")
_MOST_COPIES = 20  # Each is a layer, and an image has room for about 120.


@dataclass(frozen=True)
class Rewritten:
    """A Dockerfile for a builder other than BuildKit."""

    content: bytes
    extra_files: ExtraFiles
    warnings: tuple[str, ...]  # Each names an instruction that may give another result than under BuildKit.
    needs_buildkit: bool  # It asks for something that this builder does not have.
    target: str | None = None


def rewrite(
    context: BuildContext,
    file: Dockerfile,
    configs: Mapping[str, Mapping[str, Any]],
    names: Mapping[str, str],
    builder: Builder,
) -> Rewritten:
    """For each image that the file uses, `configs` has its configuration and `names` what the builder calls it."""
    return _Rewriter(context, file, configs, names, builder).rewrite()


class _Rewriter:
    """One pass over one Dockerfile."""

    def __init__(
        self,
        context: BuildContext,
        file: Dockerfile,
        configs: Mapping[str, Mapping[str, Any]],
        names: Mapping[str, str],
        builder: Builder,
    ) -> None:
        self._context = context
        self._file = file
        self._configs = configs
        self._names = names
        self._builder = builder
        self._states: dict[Stage, StageState] = {}
        self._warnings: list[str] = []
        self._needs_buildkit = False
        # With no heredoc the extra files are always the same, and one image serves all builds.
        heredocs_depend_on = (file.text, file.recipe.arguments, configs) if "<<" in file.text else ()
        digest = hashlib.sha256(repr(heredocs_depend_on).encode()).hexdigest()
        name = "harbor-env-files" if builder == "buildah" else f"harbor-env-build:files-{digest[:32]}"
        self._extra_files = ExtraFiles(name)

    def rewrite(self) -> Rewritten:
        file = self._file
        if file.flaw:
            warning = f"{self._context.dockerfile_path} is built as it is, and not by BuildKit: {file.flaw}."
            return Rewritten(self._context.dockerfile_content, self._extra_files, (warning,), True, file.recipe.target)
        if file.front_end and not re.match(r"docker\.io/docker/dockerfile(-upstream)?[:@]", full_name(file.front_end)):
            self._needs_buildkit = True
            self._warnings.append(f"`# syntax={file.front_end}` has no effect without BuildKit.")
        lines = [line for stage in file.used_stages for line in self._stage(stage)]
        # Last, since these builders throw away what a step writes to a volume.
        if volumes := self._states[file.used_stages[-1]].volumes:
            lines.append(json_line("VOLUME", [], [literal(path) for path in dict.fromkeys(volumes)]))
        content = "\n".join([*lines, ""]).encode(errors="surrogateescape")
        return Rewritten(content, self._extra_files, tuple(dict.fromkeys(self._warnings)), self._needs_buildkit)

    def _stage(self, stage: Stage) -> Iterator[str]:
        if isinstance(stage.base, Stage):
            state = copy.deepcopy(self._states[stage.base])
        else:
            state = StageState.of_image(self._configs.get(stage.base, {}))
            self._check_base(stage, state)
        if state.has_triggers:
            self._warn(stage.opening, "its base has ONBUILD instructions, which are run as they are")
        state.has_triggers = False
        self._states[stage] = self._state = state
        yield f"FROM {self._name_of(stage.base)} AS {self._name_of(stage)}"
        # BuildKit hands the arguments of a stage on to those that start from it.
        yield from (f"ARG {name}={literal(value)}" for name, value in state.variables.items() if name not in state.env)
        for instruction, following in itertools.zip_longest(stage.instructions, stage.instructions[1:]):
            try:
                yield from self._instruction(instruction, following)
            except ValueError as error:
                where = f"{self._context.dockerfile_path}, line {instruction.start_line}"
                raise SandboxBuildFailedError(f"{where} did not build: {error}") from None

    def _check_base(self, stage: Stage, state: StageState) -> None:
        if stage.is_for_another_cpu:
            self._needs_buildkit = True
            self._warn(stage.opening, "--platform is left out")
        # For buildah we take a base's volumes away. On an engine that cannot be done.
        if state.volumes and self._builder == "classic":
            self._needs_buildkit = True
            self._warn(stage.opening, f"what RUN writes to the base's VOLUME {', '.join(state.volumes)} is lost")

    def _name_of(self, source: Stage | str) -> str:
        if isinstance(source, str):
            return self._names.get(source, source)
        return f"harbor-env-stage-{self._file.used_stages.index(source)}"

    def _instruction(self, instruction: Instruction, following: Instruction | None) -> Iterator[str]:
        state, words = self._state, instruction.args
        match instruction.name:
            case "ARG":
                yield from self._arguments(words)
            case "ENV":
                values = self._pairs(words)
                state.env |= values
                state.variables |= values
                yield " ".join(["ENV", *(f"{literal(name)}={literal(value)}" for name, value in values.items())])
            case "LABEL":
                values = self._pairs(words)
                yield " ".join(["LABEL", *(f"{literal(name)}={literal(value)}" for name, value in values.items())])
            case "USER":
                state.user = self._expand(_only(instruction))
                yield f"USER {literal(state.user)}"
            case "WORKDIR":
                yield from self._workdir(self._expand(_only(instruction)), following)
            case "VOLUME":
                state.volumes += [self._expand(word) for word in words]
            case "RUN":
                command = runs.command_of(instruction, state)
                if written := _WRITES_A_NETWORK_FILE.search(" ".join(command)):
                    self._warn(instruction, f"{written[1]} is a copy that can be written to, and is thrown away")
                yield json_line("RUN", self._flags(instruction), command)
            case "COPY" | "ADD":
                yield from self._copy(instruction)
            case "ENTRYPOINT" | "CMD" if words and not instruction.json:  # buildah would not heed the SHELL.
                yield json_line(instruction.name, [], [*state.shell, *words])
            case "HEALTHCHECK":
                yield re.sub(r"\s--start-interval=\S+", "", instruction.original, count=1)
            case _:
                if instruction.name == "SHELL":
                    state.shell = words
                state.has_triggers |= instruction.name == "ONBUILD"
                yield instruction.original

    def _arguments(self, words: list[str]) -> Iterator[str]:
        given, before = dict(self._file.recipe.arguments), dict(self._state.variables)
        for word in words:
            name, has_default, default = word.partition("=")
            if name in given:
                value: str | None = given[name]
            elif has_default:
                value = self._file.expand(default, before)
            else:
                value = self._file.global_arguments.get(name)
            if value is not None:
                self._state.variables[name] = value
                # A value with a line break can only have been given, and the builder is given it too.
                yield f"ARG {name}" if "\n" in value else f"ARG {name}={literal(value)}"

    def _workdir(self, path: str, following: Instruction | None) -> Iterator[str]:
        state = self._state
        state.workdir = _absolute(state.workdir, path)
        is_roots = state.user in ("", "root", "0", "0:0", "root:root")
        # BuildKit makes the missing folders at once, for the USER. buildah waits for a RUN, and makes them for root.
        if self._builder == "classic" and not is_roots:  # Its COPY would look for a group with the user's name.
            yield "USER 0"
            yield json_line("RUN", [], runs.command_to_make_folder(state.workdir, state.user))
            yield f"USER {literal(state.user)}"
        elif state.workdir != "/" and not (is_roots and following and following.name == "RUN"):
            flags = [f"--from={self._extra_files.image_name}", f"--chown={'0:0' if is_roots else state.user}"]
            yield json_line("COPY", flags, [self._extra_files.empty_folder(), literal(f"{state.workdir}/")])
        yield f"WORKDIR {literal(state.workdir)}"

    def _copy(self, instruction: Instruction) -> Iterator[str]:
        words = (
            instruction.args if instruction.json else re.sub(r"(<<-?)\s+", r"\1", " ".join(instruction.args)).split()
        )
        if len(words) < 2:
            raise ValueError(f"{instruction.name} needs a source and a destination")
        flags, destination = self._flags(instruction), self._destination(self._expand(words[-1]))
        sources = [self._expand(word) for word in words[:-1] if not (instruction.heredocs and word.startswith("<<"))]
        if instruction.name == "ADD" and any(map(copies.is_git_repository, sources)):
            self._needs_buildkit = True
            self._warn(instruction, "a Git repository is not cloned")
        may_be_several = len(sources) > 1 or any(map(copies.has_wildcard, sources))
        if may_be_several and f"{self._state.workdir}/".startswith(f"{destination}/"):
            destination += "/"
        if flag_value(instruction, "--from") is None:
            sources = [each for source in sources for each in self._in_context(instruction, source, destination)]
        elif self._builder == "classic" and any(map(copies.has_wildcard, sources)) and not destination.endswith("/"):
            self._needs_buildkit = True
            self._warn(instruction, "a wildcard may match only one file if the destination has no slash")
        if len(sources) > _MOST_COPIES and not destination.endswith("/"):
            self._warn(instruction, f"{destination} is taken to be a folder")
            destination += "/"
        groups = [sources] if destination.endswith("/") else [[source] for source in sources]
        for group in filter(None, groups):
            yield json_line(instruction.name, flags, [*map(literal, group), literal(destination)])
        for heredoc in instruction.heredocs:
            source = self._extra_files.add(posixpath.basename(heredoc.name), self._file_content(heredoc))
            ours = [
                f"--from={self._extra_files.image_name}",
                *(flag for flag in flags if not flag.startswith("--from")),
            ]
            yield json_line("COPY", ours, [literal(source), literal(destination)])

    def _in_context(self, instruction: Instruction, source: str, destination: str) -> list[str]:
        source = copies.inside_context(source)
        if not copies.has_wildcard(source):
            return [source]
        found = copies.matches(self._context, source)
        if self._builder == "buildah" and any("[" in name for name in found):
            self._warn(instruction, 'a file with "[" in its name is not found')
        if found and destination.endswith("/"):
            return [source]
        return [copies.as_pattern(name) for name in found]  # To BuildKit, a wildcard may match nothing.

    def _destination(self, word: str) -> str:
        """Absolute, and with a slash where it can only be a folder."""
        path = _absolute(self._state.workdir, word)
        if word.endswith(("/", "/.")) or word in ("", "."):
            return f"{path.rstrip('/')}/"
        return path

    def _file_content(self, heredoc: DockerfileHeredoc) -> str:
        if not heredoc.expand:
            return runs.body_of(heredoc)
        lexer = ShellLex("\\", skip_process_quotes=True, env=self._state.variables, skip_unset_env=False)
        return lexer.process_word(runs.body_of(heredoc))

    def _flags(self, instruction: Instruction) -> list[str]:
        flags = []
        for flag in self._file.flags_with_sources(instruction, self._name_of):
            name = flag.partition("=")[0]
            if _CHANGE_NO_FILE.fullmatch(flag):
                continue
            if name not in _KNOWN_FLAGS[self._builder]:
                self._needs_buildkit = True
                self._warn(instruction, f"there is no {name}")
            if name not in _CAN_BE_LEFT_OUT:
                flags.append(self._expand(flag))
        return flags

    def _pairs(self, words: list[str]) -> dict[str, str]:
        return {self._expand(name): self._expand(value) for name, value in zip(words[::3], words[1::3], strict=True)}

    def _expand(self, word: str) -> str:
        return self._file.expand(word, self._state.variables)

    def _warn(self, instruction: Instruction, difference: str) -> None:
        where = f"line {instruction.start_line} of {self._context.dockerfile_path}"
        line = instruction.original.strip()[:100].encode(errors="replace").decode()
        self._warnings.append(
            f"`{line}`, {where}, may give another image than Harbor's: without BuildKit, {difference}."
        )


def _only(instruction: Instruction) -> str:
    if len(instruction.args) != 1:
        raise ValueError(f"{instruction.name} takes one value")
    return instruction.args[0]


def _absolute(workdir: str, path: str) -> str:
    return posixpath.normpath("/" + posixpath.join(workdir, path).lstrip("/"))
