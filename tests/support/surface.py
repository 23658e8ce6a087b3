"""The public surface of whichever harbor_env is imported, as JSON. Run as a program, it prints that."""

import inspect
import json
import sys
from pathlib import Path

HOOKS = ["load_harbor_dataset", "get_docker_image", "post_sandbox_setup", "build_env_vars", "compute_reward"]
METHODS = [*HOOKS, "rollout", "run_rollout", "run_group", "generate", "generate_sync", "summarize"]
SANDBOX_METHODS = ["exec", "read_file", "write_file", "upload", "download"]


def parameters(function):
    """Each with its position, if it may be given by that, and its default."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            found[each.name] = {"default": "required" if each.default is each.empty else repr(each.default)}
            if each.kind is not each.KEYWORD_ONLY:
                found[each.name]["position"] = position
    return found


def flags(command):
    """Each spelling, with the number of values that it takes and whether it may be repeated."""
    found = {}
    for parameter in command.params:
        if parameter.param_type_name == "option":
            shape = "switch" if parameter.is_flag else f"{parameter.nargs}{', repeated' if parameter.multiple else ''}"
            found |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], shape)
    return found


def describe():
    import click

    import harbor_env
    import harbor_env_v1
    from harbor_env import scoring
    from harbor_env.cli import main
    from harbor_env.sandboxes import Sandbox

    context = click.Context(main)
    harness = harbor_env_v1.HarborHarness.__init__.__annotations__["config"]
    functions = {name: getattr(scoring, name) for name in scoring.__all__}
    return {
        "names": {
            module.__name__: dict.fromkeys(module.__all__, True) for module in (harbor_env, harbor_env_v1, scoring)
        },
        "arguments": {
            name: parameters(getattr(harbor_env, name)) for name in harbor_env.__all__ if not name.startswith("_")
        },
        "methods": {name: parameters(getattr(harbor_env.HarborEnv, name)) for name in METHODS},
        "sandbox": {name: parameters(getattr(Sandbox, name)) for name in SANDBOX_METHODS},
        "scoring": {name: parameters(each) for name, each in functions.items() if inspect.isfunction(each)},
        "flags": {name: flags(main.get_command(context, name)) for name in main.list_commands(context)},
        "v1": {
            "harness": dict.fromkeys(harness.model_fields, True),
            "trial": json.loads(harness.model_fields["trial"].default.model_dump_json()),
        },
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(describe(), indent=1, sort_keys=True) + "\n")
