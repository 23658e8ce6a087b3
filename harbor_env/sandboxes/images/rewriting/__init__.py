"""Rewriting a Dockerfile so that buildah, or Docker's classic builder, makes the image that BuildKit would."""

from harbor_env.sandboxes.images.rewriting.extra_files import ExtraFiles
from harbor_env.sandboxes.images.rewriting.rewriter import Rewritten, rewrite

__all__ = ["ExtraFiles", "Rewritten", "rewrite"]
