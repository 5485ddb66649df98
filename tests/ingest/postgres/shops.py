import asyncio
import contextlib
import textwrap

from tests.daemons import until
from tests.storage.services import serving

ORDERS = """
    CREATE TABLE orders (id int PRIMARY KEY, customer int, region text, total int, note text);
    ALTER TABLE orders REPLICA IDENTITY FULL;
    INSERT INTO orders SELECT n, n % 10, (ARRAY['eu', 'us'])[n % 2 + 1], n FROM generate_series(1, 100) AS n;
"""
CUSTOMERS = 'table = "orders"\nstream = "customers"\nkey = "customer"'
ROWS = 'table = "orders"\nstream = "rows"\nkey = "*"'


class Shop:
    """A database with 100 orders of 10 customers, and a daemon's parts in this process to follow it."""

    def __init__(self, server, folder):
        self.server, self.name, self.folder = server, server.new_database(), folder
        self.sql(ORDERS)

    def sql(self, statements):
        return self.server.run(self.name, statements)

    def config(self, *mappings, user="postgres", more=""):
        text = f"""
            [[sources]]
            name = "shop"
            type = "postgres"
            url = "{self.server.url(self.name, user)}"
            slot = "{self.name}"
        """
        entries = [f'[[mappings]]\nsource = "shop"\n{textwrap.dedent(one)}\n' for one in mappings]
        return textwrap.dedent(text) + "".join(entries) + more

    @contextlib.asynccontextmanager
    async def followed(self, *mappings, data="data", **options):
        (path := self.folder / "sketchd.toml").write_text(self.config(*mappings, **options))
        async with serving(self.folder / data, config=path, clock="wall") as self.served:
            self.mirror = self.served.mirrors["shop"]
            async with asyncio.TaskGroup() as group:
                running = group.create_task(self.served.daemon.sources[-1].run(self.served.pipeline))
                await asyncio.sleep(0)
                yield
                running.cancel()

    def answer(self, query, **options):
        return self.served.queries.answer(query, **options)

    def exact(self, query):
        """Its one figure, or None while that is not exact."""
        rows = self.answer(query, missing_ok=True).results
        return rows[0].value if rows and rows[0].exact else None

    async def reaches(self, query, value):
        with contextlib.suppress(TimeoutError):
            await until(lambda: self.exact(query) == value)
        assert self.exact(query) == value, (self.answer(query), self.mirror.status())

    async def fails_with(self, text):
        with contextlib.suppress(TimeoutError):
            await until(lambda: text in (self.mirror.status().error or ""))
        status = self.mirror.status()
        assert (status.state, text in (status.error or "")) == ("failed", True), status
        return status.error

    def slots(self):
        return self.sql(
            "SELECT confirmed_flush_lsn - '0/0' FROM pg_replication_slots WHERE database = current_database()"
        )
