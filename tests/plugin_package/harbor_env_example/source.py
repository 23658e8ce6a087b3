import zipfile

from harbor_env import TaskSource


class ZipSource(TaskSource):
    """zip://PATH, an archive of tasks."""

    def fetch(self, reference, cache):
        with zipfile.ZipFile(reference) as archive:
            archive.extractall(cache)
        return cache
