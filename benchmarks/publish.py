"""Writes the results into docs/benchmarks.md and draws the chart."""

import re
import statistics
from collections import Counter, defaultdict

import matplotlib
from matplotlib.figure import Figure

from support.needs import ROOT

PAGE = ROOT / "docs/benchmarks.md"
CHART = ROOT / "docs/throughput.svg"
SCORE = "job's score"


def publish(results):
    best = {name: max(rates.values()) for name, rates in results["throughput"].items()}
    draw(best)
    installs = results["installs"]
    page = with_each_task(PAGE.read_text(), results["each_task"])
    page = with_tables(page, "installs", [table(["Set", *installs], install_rows(installs.values()))])
    tables = [
        table(["Runner", "Trivial trials a second", "By trials at once"], throughput_rows(results["throughput"])),
        table(["Measure", "Result"], other_rows(results, best)),
    ]
    page = with_tables(page, "figures", tables)
    header = ["Caller", "Turns a second", "The caller's CPU time for a turn"]
    page = with_tables(page, "workers", [table(header, worker_rows(results["workers"]["speeds"]))])
    node = results["gpu_node"]
    header = [f"{node['gpu']}, {node['cores']} cores", "Turns a second", "Each run", "The callers' CPU time for a turn"]
    page = with_tables(page, "gpu node", [table(header, gpu_node_rows(node["speeds"]))])
    page = with_images(page, results["images"])
    header = ["Change", "Take, local", "Start, local", "Take, Docker", "Start, Docker"]
    page = with_tables(page, "snapshots", [table(header, snapshot_rows(results["snapshots"]))])
    forks = results["forks"]
    rows = [[change, *(f"{seconds * 1000:.0f} ms" for seconds in each.values())] for change, each in forks.items()]
    page = with_tables(page, "forks", [table(["Change", *next(iter(forks.values()))], rows)])
    page = with_tables(page, "long rollout", [size_table(results["long_rollout"])])
    header = ["Case", "True rate", "Mean unmasked", "Job's score", "Masked: right, wrong", "Unearned: 0s, 1s"]
    by_case = table([*header, "Regrades"], grading_rows(results["grading"], 0))
    by_policy = table(["Policy", *header[1:], "Regrades"], grading_rows(results["grading"], 2))
    PAGE.write_text(with_tables(page, "grading", [by_case, by_policy]))


def with_each_task(page, sets):
    page = with_tables(page, "geometric mean", [table(["Set", *sets], geometric_mean_rows(sets.values()))])
    header = ["Task", "Trials, at once", "Harbor", "harbor-env", "Times", "Floor"]
    return with_tables(page, "each task", [table(header, task_rows(tasks)) for tasks in sets.values()])


def timed(tasks):
    return {name: each for name, each in tasks.items() if each and "left_out" not in each}


def geometric_mean_rows(sets):
    def left_out(tasks):
        reasons = (each.get("left_out") if each else "not measured" for each in tasks.values())
        return listed(Counter(filter(None, reasons))) or "none"

    def speed_ups(tasks, of):
        return [each["harbor"] / each[of] for each in timed(tasks).values()]

    def spread(times):
        return f"{min(times):.1f}, {statistics.median(times):.1f}, {max(times):.1f}"

    yield ["Tasks timed", *(f"{len(timed(tasks))} of {len(tasks)}" for tasks in sets)]
    yield ["Left out", *map(left_out, sets)]
    for label, of in (("harbor-env, local, cache made", "ours"), ("Floor", "floor")):
        means = (statistics.geometric_mean(speed_ups(tasks, of)) for tasks in sets)
        yield [f"{label}: geometric mean", *(f"{mean:.1f} times" for mean in means)]
    yield ["harbor-env: lowest, median, highest", *(spread(speed_ups(tasks, "ours")) for tasks in sets)]


def task_rows(tasks):
    for name, each in timed(tasks).items():
        seconds = [f"{each[runner]:.1f} s" for runner in ("harbor", "ours")]
        times = f"{each['harbor'] / each['ours']:.1f}"
        yield [name, f"{each['trials']}, {each['at_once']}", *seconds, times, f"{each['floor']:.1f} s"]


def worker_rows(speeds):
    return [[name, str(each["turns_a_second"]), f"{each['cpu_ms_a_turn']:.2f} ms"] for name, each in speeds.items()]


def gpu_node_rows(speeds):
    for (name, speed, cpu), each in zip(worker_rows(speeds), speeds.values(), strict=True):
        yield [name, speed, ", ".join(str(run["turns_a_second"]) for run in each["runs"]), cpu]


def with_images(page, figures):
    rows = [
        [way, label, *(f"{mib:g} MiB" for mib in costs.values())]
        for way, images in figures["siblings"].items()
        for label, costs in images.items()
    ]
    header = ["How", "Image", "Downloaded", "Written", "Written by the engine"]
    page = with_tables(page, "siblings", [table(header, rows)])
    rows = [
        [sandbox, *(f"{seconds[run]:g} s" for run in ("off", "on", "cached"))]
        for sandbox, seconds in figures["streams"].items()
    ]
    header = ["Sandbox", "No prefetching", "Prefetching", "Floor: every image cached"]
    return with_tables(page, "prefetching", [table(header, rows)])


def with_tables(page, mark, tables):
    """The page with these tables in place of what stands between the mark and its end."""
    text = "\n\n".join([f"<!-- {mark} -->", *tables, "<!-- end -->"])
    return re.sub(rf"<!-- {mark} -->.*?<!-- end -->", lambda _: text, page, flags=re.DOTALL)


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def listed(figures, unit=""):
    return "; ".join(f"{key}: {value}{unit}" for key, value in figures.items())


def left(figures):
    return listed({kind: count for kind, count in figures["left"].items() if count > 0}) or "nothing"


def survivors(figures):
    return f"{figures['once']:,} results, each once; {figures['wrong']} wrong; {figures['retried']} retried"


def lost_under_load(figures):
    lost, trials = Counter(), Counter()
    for run, tasks in figures.get("lost_under_load", {}).items():
        runner = "Harbor" if run.startswith("Harbor") else "ours"
        lost[runner] += len(tasks)
        trials[runner] += len(figures["tasks"]) * figures["attempts"]
    return listed({runner: f"{count} of {trials[runner]}" for runner, count in lost.items() if count}) or "none"


def install_rows(directories):
    def against_harbor(each, seconds):
        return f"{seconds:g} s, {min(each['harbor'].values()) / seconds:.1f} times"

    yield ["Trials", *(f"{each['attempts']} of each task, {len(each['tasks'])} in the set" for each in directories)]
    yield ["Harbor 0.26.0, by trials at once", *(listed(each["harbor"], " s") for each in directories)]
    for run in next(iter(directories))["seconds"]:
        yield [f"harbor-env, {run}", *(against_harbor(each, each["seconds"][run]) for each in directories)]
    yield ["Floor: the CPU time of solutions and tests", *(against_harbor(each, each["floor"]) for each in directories)]
    yield ["Rewards lost under load, over all runs", *map(lost_under_load, directories)]
    yield [
        "Trials that hit the test cache",
        *(str(each["with_installs_cached"]["local, cache made"]) for each in directories),
    ]


def throughput_rows(runners):
    return [[name, f"{max(rates.values()):.3g}", listed(rates)] for name, rates in runners.items()]


def snapshot_rows(changes):
    for change, sandboxes in changes.items():
        yield [change, *(f"{seconds:.2g} s" for each in sandboxes.values() for seconds in each.values())]


def size_table(figures):
    header = [f"{figures['tokens']:,} tokens, of which {figures['sampled']:,} are sampled", "Size"]
    return table(header, [[place, f"{size} MB"] for place, size in figures["megabytes"].items()])


def grading_rows(jobs, part):
    """Pools the jobs whose names agree in one part: the case, the solution or the policy."""
    groups = defaultdict(list)
    for name, job in jobs.items():
        groups[name.split(" / ")[part]].append(job)
    for name, group in groups.items():
        totals = Counter()
        for job in group:
            unmasked = job["rollouts"] - job["masked right"] - job["masked wrong"]
            totals.update({key: value for key, value in job.items() if isinstance(value, int)})
            totals.update(unmasked=unmasked, reward=unmasked * (job["mean unmasked"] or 0))
        yield [
            name,
            f"{statistics.mean(job['true rate'] for job in group):.3f}",
            f"{totals['reward'] / totals['unmasked']:.3f}",
            f"{statistics.mean(job[SCORE] for job in group):.3f}",
            f"{totals['masked right']}, {totals['masked wrong']}",
            f"{totals['unearned 0']}, {totals['unearned 1']}",
            str(totals["regrades"]),
        ]


def other_rows(results, best):
    size = results["cache_size"]
    yield (
        f"The test cache of {size['tasks']} tasks with one grader",
        f"{size['all_mb']} MB; of one, {size['one_mb']} MB",
    )
    harbor = best["Harbor 0.26.0"]
    yield "Trivial trials against Harbor 0.26.0, local", f"{best['harbor-env, local'] / harbor:.0f} times as fast"
    yield "The same on Docker", f"{best['harbor-env, Docker'] / harbor:.1f} times as fast"
    latency = results["latency"]
    waits = f"{listed(latency['with_warm_pool'], ' ms')}; the floor is {latency['floor']} ms"
    yield "From `runner.run` to the first command", waits
    yield "The same with no warm pool", listed(latency["without"], " ms")
    for sandbox, each in results["realistic"].items():
        yield f"Realistic rollouts, {sandbox}", f"{each['seconds_alone']} s alone; {each['a_second']} a second"
    waiting = results["waiting"]
    yield "256 rollouts waiting for the model", f"{waiting['megabytes_each']} MB each; {waiting['errors']} errors"
    endurance = results["endurance"]
    memory = ", ".join(f"{each:.0f}" for each in endurance["megabytes"])
    yield "5,000 rollouts", f"{memory} MB after each 1,000; {endurance['errors']} errors; {left(endurance)} leaked"
    faults = results["faults"]
    counts = ", ".join(f"{faults[key]} {key}" for key in ("results", "wrong", "retried"))
    yield "500 rollouts with injected faults", f"{counts}; {left(faults)} leaked"
    loading = dict(results["loading"])
    yield "`harbor-env --help`", f"{loading.pop('help')} s"
    yield "Loading tasks, by their number", listed(loading, " s")
    gateway = results["gateway"]
    for kind, name in (("text", "text alone"), ("tokens", "with token ids")):
        yield f"Gateway overhead at 25 KB, {name}", listed(gateway[kind]["added_ms"], " ms")
    yield "The same, by turn", listed(gateway["tokens"]["added_ms_by_turn"], " ms")
    yield "Model calls of 1 s, by the number in parallel", listed(gateway["tokens"]["seconds_in_parallel"], " s")
    cpu = {at_once: each["cpu_ms_a_turn"] for at_once, each in results["turns"].items()}
    ratio = f"{cpu['512'] / cpu['64']:.2f} times"
    yield "The runner's CPU time for a turn, by rollouts at once", f"{listed(cpu, ' ms')}; {ratio}"
    chaos = results["workers"]["under_fire"]
    yield f"2,000 rollouts, with {chaos['killed']} workers killed", f"{survivors(chaos)}; {left(chaos)} leaked"
    for count, job in results["jobs"]["runs"].items():
        yield f"A job of {int(count):,} trials", f"{job['ms_a_trial']} ms a trial; {job['megabytes']} MB at most"
    report = results["jobs"]["report"]
    yield "A report on 10,000 trials", f"{report['seconds']} s; a page of {report['megabytes']} MB"
    yield "On Ray, the caller's CPU time for a turn", listed(results["cluster"]["ms_a_turn"], " ms")
    chaos = results["cluster"]["under_fire"]
    killed = f"{chaos['killed']['actors']} actors and {chaos['killed']['nodes']} nodes killed"
    yield f"2,000 whole trials on Ray, with {killed}", survivors(chaos)
    for seed, run in results["learning"].items():
        yield f"GRPO, seed {seed}", f"mean reward {run['first']} to {run['last']}, in {run['seconds']} s"


def draw(best):
    names = sorted(best, key=best.get)
    colours = ["#1f6feb" if "harbor-env" in name else "#d0d7de" if "Floor" in name else "#6e7781" for name in names]
    axes = (figure := Figure(figsize=(8, 3), layout="constrained")).subplots()
    axes.bar_label(axes.barh(names, [best[name] for name in names], color=colours), fmt="%.3g", padding=3)
    axes.set_xlabel("Trivial trials a second, on 2 cores")
    axes.spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "steady"}):
        figure.savefig(CHART, metadata={"Date": None, "Creator": None})
