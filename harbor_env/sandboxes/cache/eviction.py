"""Evicting the least recently used entries until the cache is under its limit."""

import asyncio
import logging
from collections import Counter

from harbor_env.sandboxes.cache.housekeeping import remove_stale_files_now_and_then
from harbor_env.sandboxes.cache.sections import Budget, all_sections, budgets, in_words
from harbor_env.sandboxes.lifetime import machine_wide_lock, uninterrupted

EVICTION_LOCK = "eviction"

logger = logging.getLogger("harbor_env")
_warned_of: set[str] = set()


async def keep_under_limit(limit_gb: float | None) -> bool:
    """Call this after adding to the cache. False if it is still too large. Never raises: no trial depends on it."""
    try:
        async with machine_wide_lock(EVICTION_LOCK):
            return await uninterrupted(asyncio.to_thread(_evict_everywhere, limit_gb))
    except Exception as error:
        _warn_once("failure", f"The cache could not be brought under its limit: {error!r}")
        return False


def _evict_everywhere(limit_gb: float | None) -> bool:
    remove_stale_files_now_and_then()
    with all_sections() as sections:
        try:
            fits = [_evict(budget) for budget in budgets(sections, limit_gb)]
        finally:
            for section in sections:
                section.sweep()
    return all(fits)


def _evict(budget: Budget) -> bool:
    size = budget.size
    queue = [(section, entry) for section, entries in budget.entries.items() for entry in entries]
    users = Counter((section, part) for section, entry in queue for part in entry.parts)
    for section, entry in sorted(queue, key=lambda each: each[1].last_use):
        if size <= budget.limit:
            break
        if not section.evict(entry.id):
            continue
        logger.debug("cache: evicted %s from the %s", entry.id, section.title)
        for part, part_size in entry.parts.items():
            users[section, part] -= 1
            if not users[section, part]:
                size -= part_size
    if size > budget.limit:
        _warn_once(
            "in use",
            f"The cache holds {in_words(size)} that is in use, which is over its limit of {in_words(budget.limit)}. "
            "Raise cache_limit_gb, or run fewer tasks at once.",
        )
    return size <= budget.limit


def _warn_once(subject: str, message: str) -> None:
    if subject not in _warned_of:
        _warned_of.add(subject)
        logger.warning("%s", message)
