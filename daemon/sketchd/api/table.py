"""Every operation: its handler, who may call it, its route and its op."""

from sketchd.api.operation import Handler, Operation
from sketchd.api.operations import (
    backups,
    daemon,
    queries,
    rules,
    silences,
    sources,
    streams,
    transfers,
    updates,
)
from sketchd.api.prometheus import build, pickers
from sketchd.api.prometheus import queries as prometheus_queries
from sketchd.api.websocket import session

_PROMETHEUS: tuple[tuple[Handler, str, str], ...] = (
    (prometheus_queries.instant, "query", "Query"),
    (prometheus_queries.over_range, "query_range", "Range"),
    (pickers.labels, "labels", "Labels"),
    (pickers.values, "label/{name}/values", "LabelValues"),
    (pickers.series, "series", "Series"),
    (pickers.metadata, "metadata", "Metadata"),
    (build.info, "status/buildinfo", "BuildInfo"),
)

OPERATIONS = (
    Operation(updates.UPDATES, "write", "POST /v1/updates", "sendUpdates", stores=True),
    Operation(session.UPDATE, "write", op="update", stores=True),
    Operation(updates.PACKETS, "write", "POST /v1/packets", "sendPackets", stores=True),
    Operation(updates.REJECTS, "write", "POST /v1/rejects", "countRejects"),
    Operation(queries.query, "read", "GET /v1/query", "getQuery", op="query"),
    Operation(queries.query, "read", "POST /v1/query", "postQuery"),
    Operation(queries.over_range, "read", "GET /v1/range", "getRange", op="range"),
    Operation(queries.over_range, "read", "POST /v1/range", "postRange"),
    Operation(queries.explain, "read", "GET /v1/explain", "getExplanation", op="explain"),
    Operation(queries.explain, "read", "POST /v1/explain", "postExplanation"),
    Operation(queries.outline, "read", "POST /v1/parse", "parseQuery", op="parse"),
    Operation(session.SUBSCRIBE, "read", op="subscribe"),
    Operation(session.UNSUBSCRIBE, "read", op="unsubscribe"),
    Operation(streams.list_all, "read", "GET /v1/streams", "listStreams", op="streams"),
    Operation(streams.history, "read", "GET /v1/streams/{name}/history", "getStreamHistory"),
    Operation(streams.labels, "read", "GET /v1/streams/{name}/labels", "getStreamLabels", op="labels"),
    Operation(streams.DECLARE, "admin", "PUT /v1/streams/{name}", "declareStream", stores=True),
    Operation(streams.CHANGE, "admin", "PATCH /v1/streams/{name}", "changeStream", stores=True),
    Operation(streams.EMPTY, "admin", "POST /v1/streams/{name}/empty", "emptyStream", stores=True),
    Operation(streams.change, "admin", op="change", stores=True),
    Operation(streams.drop, "admin", op="drop", stores=True),
    Operation(streams.DROP, "admin", "DELETE /v1/streams/{name}", "dropStream", stores=True),
    Operation(
        sources.recopy, "admin", "POST /v1/sources/{name}/recopy", "recopySource", op="recopy", stores=True
    ),
    Operation(rules.list_all, "read", "GET /v1/standing", "listRules"),
    Operation(rules.history, "read", "GET /v1/standing/{name}/history", "getRuleHistory", op="history"),
    Operation(rules.one, "read", "GET /v1/standing/{name}", "getRule"),
    Operation(rules.one_or_all, "read", op="standing"),
    Operation(rules.REGISTER, "admin", "PUT /v1/standing/{name}", "registerRule", stores=True),
    Operation(session.REGISTER, "admin", op="register", stores=True),
    Operation(
        rules.unregister,
        "admin",
        "DELETE /v1/standing/{name}",
        "unregisterRule",
        op="unregister",
        stores=True,
    ),
    Operation(rules.test, "read", "POST /v1/backtest", "backtestRule", op="backtest"),
    Operation(silences.list_all, "read", "GET /v1/silences", "listSilences", op="silences"),
    Operation(silences.PUT, "admin", "PUT /v1/silences/{name}", "putSilence", stores=True),
    Operation(silences.put, "admin", op="silence", stores=True),
    Operation(
        silences.remove, "admin", "DELETE /v1/silences/{name}", "endSilence", op="unsilence", stores=True
    ),
    Operation(rules.events, "read", "GET /v1/events", "listEvents"),
    Operation(session.EVENTS, "read", op="events"),
    Operation(transfers.EXPORT, "read", "GET /v1/export", "exportSketches"),
    Operation(transfers.IMPORT, "admin", "POST /v1/import", "importSketches", stores=True),
    Operation(backups.BACKUP, "admin", "GET /v1/backup", "getBackup"),
    Operation(daemon.status, "read", "GET /v1/status", "getStatus", op="status"),
    Operation(daemon.vitals, "read", "GET /v1/vitals", "getVitals"),
    Operation(daemon.ROLES, None, "GET /v1/roles", "getRoles"),
    Operation(daemon.DESCRIPTION, None, "GET /v1/openapi.json", "getOpenApi"),
    Operation(session.WEBSOCKET, None, "GET /v1/ws", "openWebSocket"),
    Operation(daemon.METRICS, "read", "GET /metrics", "getMetrics"),
    Operation(daemon.HEALTH, None, "GET /healthz", "getHealth", probe=True),
    Operation(daemon.READINESS, None, "GET /readyz", "getReadiness", probe=True),
    *(
        Operation(handler, "read", f"{method} /api/v1/{path}", f"{method.lower()}Prometheus{name}")
        for handler, path, name in _PROMETHEUS
        for method in ("GET", "POST")
    ),
)
