"""Pausing a background task until there is work, or until it is time to look anyway."""

import asyncio
import contextlib


async def nap(wake: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
    wake.clear()
