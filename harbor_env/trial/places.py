"""Paths inside a sandbox."""

TASK_DIR = "/task"
INSTRUCTION = f"{TASK_DIR}/instruction.md"
TESTS = "/tests"
ORACLE = "/oracle"
AGENT_LOGS, VERIFIER_LOGS, ARTIFACTS = LOG_FOLDERS = ("/logs/agent", "/logs/verifier", "/logs/artifacts")
REWARD_JSON, REWARD_TXT = REWARD_FILES = (f"{VERIFIER_LOGS}/reward.json", f"{VERIFIER_LOGS}/reward.txt")
