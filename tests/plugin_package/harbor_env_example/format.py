import json

from harbor_env import Task, TaskFormat


class QuizFormat(TaskFormat):
    """A quiz.json with an image, a question, and the answer that belongs in /tmp/answer."""

    def detect(self, directory):
        return (directory / "quiz.json").is_file()

    def load(self, directory):
        quiz = json.loads((directory / "quiz.json").read_text())
        return Task.create(directory, quiz["question"], {"environment": {"docker_image": quiz["image"]}}, quiz)

    def refusals(self, task):
        return ["a quiz with a time bonus"] if "bonus" in task.details else []

    async def grade(self, task, step, sandbox):
        answer = await sandbox.read_file("/tmp/answer")
        return {"reward": answer.decode().strip() == task.details["answer"]}
