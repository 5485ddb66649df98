"""A hub: finds the sites on the broker, follows each, and knows how far behind it is."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator

from sketchd.cluster.broker import Broker, BrokerError
from sketchd.cluster.follower import Follower
from sketchd.cluster.replicas import Replicas
from sketchd.cluster.settings import ClusterSettings, is_name
from sketchd.cluster.trouble import Trouble
from sketchd.cluster.wire import Wishes
from sketchd.db.blind_spots import BlindSpot
from sketchd.db.history.index import FOREVER
from sketchd.model.durations import MINUTE, to_seconds
from sketchd.model.messages import SketchdError
from sketchd.model.status import SiteStatus
from sketchd.storage.codec import frames
from sketchd.work.waiting import nap

_SITES_AT_ONCE = 8
_LOOK_SECONDS = 2.0
_MOST_WARNINGS = 10
_STORING_SECONDS = 0.05
_GONE_AFTER = 15 * MINUTE
"""A site that is silent for so long, while the broker answers, holds no alert back any more."""
_UNREACHED = "this hub has not reached the broker since it started, so it lacks every site"


class _Link:
    def __init__(self, follower: Follower) -> None:
        self.follower = follower
        self.trouble = Trouble(f"the site `{follower.site}`")
        self.news = asyncio.Event()


class Hub:
    def __init__(
        self,
        settings: ClusterSettings,
        replicas: Replicas,
        broker: Broker,
        reach: Callable[[int], Awaitable[None]],
    ) -> None:
        """`reach` is told each time that a site's clock has got to."""
        self._settings, self._replicas, self._broker, self._reach = settings, replicas, broker, reach
        self._links: dict[str, _Link] = {}
        self._turns = asyncio.Semaphore(_SITES_AT_ONCE)
        self._news = asyncio.Event()
        self._listed = False
        self._deaf_until = 0
        self.expected: list[str] = []
        """The sites that it followed before its restart. The broker may have lost them since."""
        self.trouble = Trouble("following the sites")
        broker.listen(broker.root("*"), self._hear)

    async def run(self) -> None:
        await self._broker.tried.wait()
        async with asyncio.TaskGroup() as group:
            while True:
                if self.trouble.error or not self._listed:
                    self._deaf_until = self._replicas.database.wall.now()
                with self.trouble.watching():
                    if self.trouble.error or not self._listed:
                        await self._broker.ensure_stream()
                    for site in set(await self._broker.sites()) - {*self._links, self._settings.site}:
                        link = self._links[site] = _Link(Follower(site, self._replicas, self._broker))
                        group.create_task(self._follow(link))
                    self._listed = True
                    await self._tell_wishes()
                await nap(self._news, _LOOK_SECONDS if self._listed else 0.2)

    def progress(self) -> dict[str, int]:
        """For each site that is here in full, the time of that version."""
        return {name: link.follower.as_of for name, link in self._links.items() if link.follower.as_of}

    def sites(self) -> Iterator[SiteStatus]:
        now = self._replicas.database.wall.seconds()
        for name, link in sorted(self._links.items()):
            root, as_of = link.follower.root, link.follower.as_of
            lag = None if as_of is None else max(0.0, now - to_seconds(as_of))
            late = lag is None or root is None or lag > to_seconds(root.late_after)
            yield SiteStatus(name=name, source="broker", lag=lag, late=late, error=link.trouble.error)

    def warnings(self) -> list[str]:
        if not self._listed:
            return [_UNREACHED]
        troubled = [site for site in self.sites() if site.late or site.error]
        lines = [_warning(site) for site in troubled[:_MOST_WARNINGS]]
        if absent := self._absent():
            lines.append(f"the broker has nothing of these sites any more: {', '.join(absent)}")
        if rest := troubled[_MOST_WARNINGS:]:
            lines.append(f"these sites are late or refused too: {', '.join(site.name for site in rest)}")
        return lines

    def blind_spots(self) -> Iterator[BlindSpot]:
        if not self._listed:
            yield BlindSpot(_UNREACHED, 0, FOREVER)
        for name in self._absent() if self._listed else ():
            yield BlindSpot(f"the broker has nothing of `{name}`", 0, FOREVER, site=name)
        for site in self.sites():
            as_of = self._links[site.name].follower.as_of or 0
            if (site.late and not self._is_gone(as_of)) or not self._broker.connected:
                yield BlindSpot(
                    f"the latest sketches of `{site.name}` have not arrived", as_of, FOREVER, site=site.name
                )

    def known_sites(self) -> list[str]:
        return sorted([*self._links, *self._absent()])

    def _absent(self) -> list[str]:
        are_gone = self._listed and self._is_gone(last_heard=0)
        return [] if are_gone else [name for name in self.expected if name not in self._links]

    def _is_gone(self, last_heard: int) -> bool:
        return self._replicas.database.wall.now() - max(last_heard, self._deaf_until) > _GONE_AFTER

    async def _follow(self, link: _Link) -> None:
        follower = link.follower
        while True:
            try:
                async with self._turns:
                    if not await follower.catch_up():
                        continue
                link.trouble.set(None)
                if follower.root:
                    await self._reach(follower.root.now)
            except BrokerError:
                pass  # No fault of the site. `run` reports an outage once, and the lag shows the rest.
            except SketchdError as error:
                link.trouble.set(error.message)
            await nap(link.news, _LOOK_SECONDS)

    async def _tell_wishes(self) -> None:
        followers = [link.follower for link in self._links.values()]
        streams = {name for follower in followers for name in follower.streams_with_negative_counts}
        damaged = tuple(follower.site for follower in followers if follower.damaged)
        if streams or damaged:
            wishes = Wishes(all_levels=tuple(sorted(streams)), resend=damaged)
            await self._broker.tell(self._broker.wishes, bytes(frames.encode(wishes)))

    def _hear(self, subject: str, _: bytes) -> None:
        """Only a doorbell: the broker passes a root on before it has stored it, and may yet refuse it."""
        site = subject.split(".")[1]
        if is_name(site) and site != self._settings.site:
            bell = self._links[site].news if site in self._links else self._news
            asyncio.get_running_loop().call_later(_STORING_SECONDS, bell.set)


def _warning(site: SiteStatus) -> str:
    if site.error:
        held = "is left out, in whole or in part" if site.lag is None else f"is {site.lag:.0f} s behind"
        return f"the site `{site.name}` {held}: {site.error}"
    if site.lag is None:
        return f"the site `{site.name}` is late: its sketches have not all arrived yet"
    return f"the site `{site.name}` is late: its latest sketches are {site.lag:.0f} s old"
