"""Our local sandbox behind Harbor's interface is treated as any cloud is, and is quick enough for every run."""

OWN = "harbor:harbor_env.adapters.harbor:LocalEnvironment"
SOLVED = {"solve": "touch done", "check": "[ -e done ]"}
