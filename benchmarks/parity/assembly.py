"""Puts features together as a case, in the notation of tests/parity/cases.toml."""

import shlex
from collections import defaultdict

from benchmarks.parity.feature import Feature

# What the agent observed waits here for the tests.
NOTES = "/var/tmp/seen"
# Prints an observation as a line of JSON, and logs its output for whoever studies a disagreement.
SEE = r"""see() {
  out=$(set -o pipefail; eval "$2" 2>/dev/null) && value=1 || value=0
  [ -z "$out" ] || value=$(cksum <<<"$out" | cut -c1-6 | tr -dc 0-9)
  [[ $out =~ ^(0|[1-9][0-9]{0,8})$ ]] && value=$out
  echo "$1: ${out:-$value}" >&2; echo "\"$1\": $value,"
}"""
# Harbor would wait 10 s for each container to ignore SIGTERM.
QUICK_STOP = "STOPSIGNAL SIGKILL"


def case_of(features: list[Feature]) -> dict:
    steps = [step for feature in features for step in feature.steps]
    is_separate = any(feature.separate_verifier for feature in features)
    case = {"toml": _task_toml(features, steps, is_separate), "dockerfile": _dockerfile(features)}
    if steps:
        case["steps"] = {step: _scripts(features, f"{step}:", is_first=step == steps[0]) for step in steps}
    else:
        case |= _scripts(features, "", is_first=True)

    files = _placed([feature.files for feature in features], steps)
    entrypoint = _parts(features, "entrypoint")
    if entrypoint:
        files["environment/start.sh"] = "\n".join([*entrypoint, 'exec "$@"\n'])
    if is_separate:
        for folder in [f"steps/{step}/tests" for step in steps] or ["tests"]:
            lines = ["FROM @BASE@", QUICK_STOP, *_run(_parts(features, "verifier_build")), "COPY . /tests\n"]
            files[f"{folder}/Dockerfile"] = "\n".join(lines)
    case |= {"files": files, "links": _placed([feature.links for feature in features], steps)}
    return {key: value for key, value in case.items() if value}


def observation_key(feature: Feature, observer: str, name: str) -> str:
    return f"{feature.name}.{observer}.{name}"


def _parts(features: list[Feature], name: str) -> list[str]:
    return [getattr(feature, name) for feature in features if getattr(feature, name)]


def _run(commands: list[str]) -> list[str]:
    if not commands:
        return []
    return ["RUN " + " && \\\n    ".join(commands)]


def _dockerfile(features: list[Feature]) -> str:
    lines = [QUICK_STOP, *_run(_parts(features, "build")), *_parts(features, "dockerfile")]
    if _parts(features, "entrypoint"):
        lines += ["COPY start.sh /start.sh", 'ENTRYPOINT ["bash", "/start.sh"]']
    lines += [f"USER {user}" for user in _parts(features, "user")]
    return "\n".join([*lines, *_parts(features, "dockerfile_after_user")])


def _task_toml(features: list[Feature], steps: list[str], is_separate: bool) -> str:
    tables = defaultdict(list)
    for feature in features:
        for table, text in feature.config.items():
            tables[table].append(text)
    artifacts = [artifact for feature in features for artifact in feature.artifacts]
    if is_separate:
        tables["verifier"].append('environment_mode = "separate"')
        if _parts(features, "agent_sees"):
            artifacts.append(f'"{NOTES}"')

    lines = tables.pop("", [])
    if artifacts:
        lines.append(f"artifacts = [{', '.join(artifacts)}]")
    for table, texts in tables.items():
        if not table.startswith("steps."):
            lines += [f"[{table}]", *texts]
    for step in steps:
        lines += ["[[steps]]", f'name = "{step}"', *tables[f"steps.{step}"]]
    return "\n".join(lines)


def _scripts(features: list[Feature], prefix: str, is_first: bool) -> dict[str, str]:
    """Each step's keys have a prefix, so that a mean over the steps cannot hide a difference."""
    agent_lines, test_lines = [], []
    for feature in reversed(features):  # What started last is observed first, before any waiting hides a delay.
        for name, command in feature.agent_sees.items():
            agent_lines.append(f"see {prefix}{observation_key(feature, 'agent', name)} {shlex.quote(command)}")
        for name, command in feature.tests_see.items():
            test_lines.append(f"see {prefix}{observation_key(feature, 'tests', name)} {shlex.quote(command)}")

    solve, test = [], []
    if test_lines:
        test.append(SEE)
    if agent_lines:
        notes = f"{NOTES}/{prefix.rstrip(':') or 'notes'}"
        solve += [SEE, f"mkdir -p -m 777 {NOTES}", "{", *agent_lines, f"}} > {notes}"]
        test_lines.append(f"cat {notes}")
    if is_first:
        solve += _parts(features, "solve")
    if test_lines:
        test += ["seen=$(", *test_lines, ")"]
    test.append(r'echo "{$seen \"reward\": 1}" > /logs/verifier/reward.json')
    return {"solve": "\n".join(solve) or "true", "test": "\n".join(test)}


def _placed(entries: list[dict[str, str]], steps: list[str]) -> dict[str, str]:
    """With steps, the solution's files are the first step's. Without, the steps' files are dropped."""
    placed = {}
    for entry in entries:
        for path, content in entry.items():
            if steps and path.startswith("solution/"):
                placed[f"steps/{steps[0]}/{path}"] = content
            elif steps or not path.startswith("steps/"):
                placed[path] = content
    return placed
