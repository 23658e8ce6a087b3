"""Paths inside a sandbox."""

TASK_DIR = "/task"
INSTRUCTION = f"{TASK_DIR}/instruction.md"
PACKAGE_INSTRUCTION = "/instruction.md"  # where BenchFlow keeps the base prompt
TESTS, NATIVE_TESTS = "/tests", "/verifier"
ORACLE = "/oracle"
AGENT_LOGS, VERIFIER_LOGS, ARTIFACTS = LOG_FOLDERS = ("/logs/agent", "/logs/verifier", "/logs/artifacts")
REWARD_JSON, REWARD_TXT = REWARD_FILES = (f"{VERIFIER_LOGS}/reward.json", f"{VERIFIER_LOGS}/reward.txt")
REWARD_DETAILS = f"{VERIFIER_LOGS}/reward-details.json"
