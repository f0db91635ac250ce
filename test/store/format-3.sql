-- Format version 3 as it was released. Never edit this: stores like it exist. Add a migration.

CREATE TABLE IF NOT EXISTS schema_versions (
  version UInt32,
  applied_at DateTime('UTC')
)
ENGINE = MergeTree
ORDER BY version;

CREATE TABLE IF NOT EXISTS flows_1m (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  client_namespace LowCardinality(String) CODEC(ZSTD(1)),
  client_workload LowCardinality(String) CODEC(ZSTD(1)),
  client_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  client_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_namespace LowCardinality(String) CODEC(ZSTD(1)),
  server_workload LowCardinality(String) CODEC(ZSTD(1)),
  server_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_kind LowCardinality(String) CODEC(ZSTD(1)),
  service_namespace LowCardinality(String) CODEC(ZSTD(1)),
  service_name LowCardinality(String) CODEC(ZSTD(1)),
  service_port UInt16 CODEC(ZSTD(1)),
  server_name LowCardinality(String) CODEC(ZSTD(1)),
  protocol UInt8 CODEC(ZSTD(1)),
  transport LowCardinality(String) CODEC(ZSTD(1)),
  server_port UInt16 CODEC(ZSTD(1)),
  client_zone LowCardinality(String) CODEC(ZSTD(1)),
  server_zone LowCardinality(String) CODEC(ZSTD(1)),
  client_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  client_packets SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  server_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  server_packets SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  bytes UInt64 ALIAS client_bytes + server_bytes,
  packets UInt64 ALIAS client_packets + server_packets,
  connections SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  resets SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  retransmits SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  drops SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  stored_at SimpleAggregateFunction(max, DateTime('UTC')) CODEC(Delta, ZSTD(1)),
  refused SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  unanswered SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  rtt_us_sum SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  rtt_count SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  internet_client_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  internet_server_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1))
)
ENGINE = AggregatingMergeTree
PARTITION BY toDate(greatest(time, stored_at))
PRIMARY KEY (time, cluster, client_namespace, client_workload)
ORDER BY (time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone)
TTL greatest(time, stored_at) + toIntervalSecond(2592000)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 20000, old_parts_lifetime = 60;

CREATE TABLE IF NOT EXISTS flows_1h (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  client_namespace LowCardinality(String) CODEC(ZSTD(1)),
  client_workload LowCardinality(String) CODEC(ZSTD(1)),
  client_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  client_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_namespace LowCardinality(String) CODEC(ZSTD(1)),
  server_workload LowCardinality(String) CODEC(ZSTD(1)),
  server_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_kind LowCardinality(String) CODEC(ZSTD(1)),
  service_namespace LowCardinality(String) CODEC(ZSTD(1)),
  service_name LowCardinality(String) CODEC(ZSTD(1)),
  service_port UInt16 CODEC(ZSTD(1)),
  server_name LowCardinality(String) CODEC(ZSTD(1)),
  protocol UInt8 CODEC(ZSTD(1)),
  transport LowCardinality(String) CODEC(ZSTD(1)),
  server_port UInt16 CODEC(ZSTD(1)),
  client_zone LowCardinality(String) CODEC(ZSTD(1)),
  server_zone LowCardinality(String) CODEC(ZSTD(1)),
  client_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  client_packets SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  server_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  server_packets SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  bytes UInt64 ALIAS client_bytes + server_bytes,
  packets UInt64 ALIAS client_packets + server_packets,
  connections SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  resets SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  retransmits SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  drops SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  stored_at SimpleAggregateFunction(max, DateTime('UTC')) CODEC(Delta, ZSTD(1)),
  refused SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  unanswered SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  rtt_us_sum SimpleAggregateFunction(sum, Nullable(UInt64)) CODEC(ZSTD(1)),
  rtt_count SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  internet_client_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  internet_server_bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1))
)
ENGINE = AggregatingMergeTree
PARTITION BY toYYYYMM(greatest(time, stored_at))
PRIMARY KEY (time, cluster, client_namespace, client_workload)
ORDER BY (time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone)
TTL greatest(time, stored_at) + toIntervalSecond(34560000)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 20000, old_parts_lifetime = 60;

CREATE TABLE IF NOT EXISTS flows (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  node LowCardinality(String) CODEC(ZSTD(1)),
  interface LowCardinality(String) CODEC(ZSTD(1)),
  protocol UInt8 CODEC(ZSTD(1)),
  transport LowCardinality(String) CODEC(ZSTD(1)),
  client_ip IPv6 CODEC(ZSTD(1)),
  client_port UInt16 CODEC(Delta, ZSTD(1)),
  server_ip IPv6 CODEC(ZSTD(1)),
  server_port UInt16 CODEC(ZSTD(1)),
  client_address String ALIAS if(client_ip BETWEEN toIPv6('::ffff:0.0.0.0') AND toIPv6('::ffff:255.255.255.255'), substring(toString(client_ip), 8), toString(client_ip)),
  server_address String ALIAS if(server_ip BETWEEN toIPv6('::ffff:0.0.0.0') AND toIPv6('::ffff:255.255.255.255'), substring(toString(server_ip), 8), toString(server_ip)),
  service_namespace LowCardinality(String) CODEC(ZSTD(1)),
  service_name LowCardinality(String) CODEC(ZSTD(1)),
  service_port UInt16 CODEC(ZSTD(1)),
  client_bytes UInt64 CODEC(T64('bit'), ZSTD(1)),
  client_packets UInt64 CODEC(T64('bit'), ZSTD(1)),
  server_bytes UInt64 CODEC(T64('bit'), ZSTD(1)),
  server_packets UInt64 CODEC(T64('bit'), ZSTD(1)),
  bytes UInt64 ALIAS client_bytes + server_bytes,
  packets UInt64 ALIAS client_packets + server_packets,
  client_kind LowCardinality(String) CODEC(ZSTD(1)),
  client_namespace LowCardinality(String) CODEC(ZSTD(1)),
  client_pod LowCardinality(String) CODEC(ZSTD(1)),
  client_workload LowCardinality(String) CODEC(ZSTD(1)),
  client_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  client_node LowCardinality(String) CODEC(ZSTD(1)),
  client_zone LowCardinality(String) CODEC(ZSTD(1)),
  client_labels Map(LowCardinality(String), LowCardinality(String)) CODEC(ZSTD(1)),
  server_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_namespace LowCardinality(String) CODEC(ZSTD(1)),
  server_pod LowCardinality(String) CODEC(ZSTD(1)),
  server_workload LowCardinality(String) CODEC(ZSTD(1)),
  server_workload_kind LowCardinality(String) CODEC(ZSTD(1)),
  server_node LowCardinality(String) CODEC(ZSTD(1)),
  server_zone LowCardinality(String) CODEC(ZSTD(1)),
  server_labels Map(LowCardinality(String), LowCardinality(String)) CODEC(ZSTD(1)),
  server_name LowCardinality(String) CODEC(ZSTD(1)),
  tcp_flags Nullable(UInt8) CODEC(ZSTD(1)),
  connections Nullable(UInt32) CODEC(ZSTD(1)),
  resets Nullable(UInt32) CODEC(ZSTD(1)),
  retransmits Nullable(UInt32) CODEC(ZSTD(1)),
  rtt_us Nullable(UInt32) CODEC(ZSTD(1)),
  drops Nullable(UInt32) CODEC(ZSTD(1)),
  drop_reason LowCardinality(Nullable(String)) CODEC(ZSTD(1)),
  stored_at DateTime('UTC') DEFAULT now() CODEC(Delta, ZSTD(1)),
  refused Nullable(UInt32) CODEC(ZSTD(1)),
  unanswered Nullable(UInt32) CODEC(ZSTD(1)),
  cost_class LowCardinality(String) DEFAULT multiIf(client_zone != '' AND server_zone != '', if(client_zone = server_zone, 'same_zone', 'cross_zone'), (server_kind = 'external' AND server_zone = '' AND (server_ip BETWEEN toIPv6('::ffff:1.0.0.0') AND toIPv6('::ffff:223.255.255.255') OR server_ip BETWEEN toIPv6('2000::') AND toIPv6('3fff:ffff:ffff:ffff:ffff:ffff:ffff:ffff') OR server_ip BETWEEN toIPv6('64:ff9b::') AND toIPv6('64:ff9b::ffff:ffff')) AND NOT (server_ip BETWEEN toIPv6('::ffff:10.0.0.0') AND toIPv6('::ffff:10.255.255.255') OR server_ip BETWEEN toIPv6('::ffff:100.64.0.0') AND toIPv6('::ffff:100.127.255.255') OR server_ip BETWEEN toIPv6('::ffff:127.0.0.0') AND toIPv6('::ffff:127.255.255.255') OR server_ip BETWEEN toIPv6('::ffff:169.254.0.0') AND toIPv6('::ffff:169.254.255.255') OR server_ip BETWEEN toIPv6('::ffff:172.16.0.0') AND toIPv6('::ffff:172.31.255.255') OR server_ip BETWEEN toIPv6('::ffff:192.168.0.0') AND toIPv6('::ffff:192.168.255.255') OR server_ip BETWEEN toIPv6('::ffff:198.18.0.0') AND toIPv6('::ffff:198.19.255.255'))) OR (client_kind = 'external' AND client_zone = '' AND (client_ip BETWEEN toIPv6('::ffff:1.0.0.0') AND toIPv6('::ffff:223.255.255.255') OR client_ip BETWEEN toIPv6('2000::') AND toIPv6('3fff:ffff:ffff:ffff:ffff:ffff:ffff:ffff') OR client_ip BETWEEN toIPv6('64:ff9b::') AND toIPv6('64:ff9b::ffff:ffff')) AND NOT (client_ip BETWEEN toIPv6('::ffff:10.0.0.0') AND toIPv6('::ffff:10.255.255.255') OR client_ip BETWEEN toIPv6('::ffff:100.64.0.0') AND toIPv6('::ffff:100.127.255.255') OR client_ip BETWEEN toIPv6('::ffff:127.0.0.0') AND toIPv6('::ffff:127.255.255.255') OR client_ip BETWEEN toIPv6('::ffff:169.254.0.0') AND toIPv6('::ffff:169.254.255.255') OR client_ip BETWEEN toIPv6('::ffff:172.16.0.0') AND toIPv6('::ffff:172.31.255.255') OR client_ip BETWEEN toIPv6('::ffff:192.168.0.0') AND toIPv6('::ffff:192.168.255.255') OR client_ip BETWEEN toIPv6('::ffff:198.18.0.0') AND toIPv6('::ffff:198.19.255.255'))), 'internet', 'unknown') CODEC(ZSTD(1))
)
ENGINE = MergeTree
PARTITION BY toStartOfInterval(greatest(time, stored_at), toIntervalHour(6))
PRIMARY KEY (toStartOfMinute(time), client_namespace, client_workload)
ORDER BY (toStartOfMinute(time), client_namespace, client_workload, client_ip, server_ip, server_port, client_port, time)
TTL greatest(time, stored_at) + toIntervalSecond(259200)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 10000, old_parts_lifetime = 60;

CREATE MATERIALIZED VIEW IF NOT EXISTS flows_to_1m TO flows_1m AS
SELECT toStartOfMinute(time) AS time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone,
  sum(client_bytes) AS client_bytes, sum(client_packets) AS client_packets, sum(server_bytes) AS server_bytes, sum(server_packets) AS server_packets, sum(connections) AS connections, sum(resets) AS resets, sum(retransmits) AS retransmits, sum(drops) AS drops,
  max(stored_at) AS stored_at
FROM flows
GROUP BY time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone;

CREATE MATERIALIZED VIEW IF NOT EXISTS flows_to_1h TO flows_1h AS
SELECT toStartOfHour(time) AS time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone,
  sum(client_bytes) AS client_bytes, sum(client_packets) AS client_packets, sum(server_bytes) AS server_bytes, sum(server_packets) AS server_packets, sum(connections) AS connections, sum(resets) AS resets, sum(retransmits) AS retransmits, sum(drops) AS drops,
  max(stored_at) AS stored_at
FROM flows
GROUP BY time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone;

CREATE TABLE IF NOT EXISTS interface_traffic (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  node LowCardinality(String) CODEC(ZSTD(1)),
  interface LowCardinality(String) CODEC(ZSTD(1)),
  direction LowCardinality(String) CODEC(ZSTD(1)),
  transport LowCardinality(String) CODEC(ZSTD(1)),
  bytes UInt64 CODEC(T64('bit'), ZSTD(1)),
  packets UInt64 CODEC(T64('bit'), ZSTD(1)),
  stored_at DateTime('UTC') DEFAULT now() CODEC(Delta, ZSTD(1))
)
ENGINE = MergeTree
PARTITION BY toStartOfInterval(greatest(time, stored_at), toIntervalHour(6))
PRIMARY KEY (toStartOfFiveMinutes(time), direction, node)
ORDER BY (toStartOfFiveMinutes(time), direction, node, interface, transport, time)
TTL greatest(time, stored_at) + toIntervalSecond(259200)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 10000, old_parts_lifetime = 60;

CREATE TABLE IF NOT EXISTS losses (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  node LowCardinality(String) CODEC(ZSTD(1)),
  reason LowCardinality(String) CODEC(ZSTD(1)),
  count UInt64 CODEC(T64('bit'), ZSTD(1)),
  packets UInt64 CODEC(T64('bit'), ZSTD(1)),
  bytes UInt64 CODEC(T64('bit'), ZSTD(1)),
  stored_at DateTime('UTC') DEFAULT now() CODEC(Delta, ZSTD(1))
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(greatest(time, stored_at))
ORDER BY (time, node, reason)
TTL greatest(time, stored_at) + toIntervalSecond(34560000)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 10000, old_parts_lifetime = 60;

CREATE TABLE IF NOT EXISTS interface_traffic_1h (
  time DateTime('UTC') CODEC(Delta, ZSTD(1)),
  cluster LowCardinality(String) CODEC(ZSTD(1)),
  node LowCardinality(String) CODEC(ZSTD(1)),
  interface LowCardinality(String) CODEC(ZSTD(1)),
  direction LowCardinality(String) CODEC(ZSTD(1)),
  transport LowCardinality(String) CODEC(ZSTD(1)),
  bytes SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  packets SimpleAggregateFunction(sum, UInt64) CODEC(ZSTD(1)),
  stored_at SimpleAggregateFunction(max, DateTime('UTC')) CODEC(Delta, ZSTD(1))
)
ENGINE = AggregatingMergeTree
PARTITION BY toYYYYMM(greatest(time, stored_at))
PRIMARY KEY (time, cluster, node)
ORDER BY (time, cluster, node, interface, direction, transport)
TTL greatest(time, stored_at) + toIntervalSecond(34560000)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 10000, old_parts_lifetime = 60;

CREATE MATERIALIZED VIEW IF NOT EXISTS interface_traffic_to_1h TO interface_traffic_1h AS
SELECT toStartOfHour(time) AS time, cluster, node, interface, direction, transport,
  sum(bytes) AS bytes, sum(packets) AS packets, max(stored_at) AS stored_at
FROM interface_traffic
GROUP BY time, cluster, node, interface, direction, transport;

CREATE MATERIALIZED VIEW IF NOT EXISTS flows_to_1m_more TO flows_1m AS
SELECT toStartOfMinute(time) AS time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone,
  sum(refused) AS refused, sum(unanswered) AS unanswered, sum(rtt_us) AS rtt_us_sum, count(rtt_us) AS rtt_count,
  sumIf(client_bytes, cost_class = 'internet') AS internet_client_bytes,
  sumIf(server_bytes, cost_class = 'internet') AS internet_server_bytes,
  max(stored_at) AS stored_at
FROM (SELECT * FROM flows WHERE cost_class = 'internet' OR rtt_us > 0 OR refused + unanswered + ifNull(connections, 0) > 0)
GROUP BY time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone;

CREATE MATERIALIZED VIEW IF NOT EXISTS flows_to_1h_more TO flows_1h AS
SELECT toStartOfHour(time) AS time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone,
  sum(refused) AS refused, sum(unanswered) AS unanswered, sum(rtt_us) AS rtt_us_sum, count(rtt_us) AS rtt_count,
  sumIf(client_bytes, cost_class = 'internet') AS internet_client_bytes,
  sumIf(server_bytes, cost_class = 'internet') AS internet_server_bytes,
  max(stored_at) AS stored_at
FROM (SELECT * FROM flows WHERE cost_class = 'internet' OR rtt_us > 0 OR refused + unanswered + ifNull(connections, 0) > 0)
GROUP BY time, cluster, client_namespace, client_workload, client_workload_kind, client_kind, server_namespace, server_workload, server_workload_kind, server_kind, service_namespace, service_name, service_port, server_name, protocol, transport, server_port, client_zone, server_zone;

CREATE TABLE IF NOT EXISTS packet_captures (
  time DateTime('UTC'),
  cluster LowCardinality(String),
  namespace String,
  name String,
  phase LowCardinality(String),
  message String,
  pods Array(String),
  filter String,
  packets UInt64,
  bytes UInt64,
  dropped UInt64,
  stored_at DateTime('UTC') DEFAULT time
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(greatest(time, stored_at))
ORDER BY time
TTL greatest(time, stored_at) + toIntervalSecond(34560000)
SETTINGS ttl_only_drop_parts = 1, materialize_ttl_recalculate_only = 1,
  non_replicated_deduplication_window = 10000, old_parts_lifetime = 60;

INSERT INTO schema_versions SELECT arrayJoin(range(1, 4)), now();
