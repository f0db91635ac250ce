-- Format version 1 as it was released, with one row. Never edit this: files like it exist.
PRAGMA auto_vacuum = INCREMENTAL;
CREATE TABLE "flows" (
  "time" DATETIME NOT NULL,
  "cluster" TEXT NOT NULL,
  "node" TEXT NOT NULL,
  "interface" TEXT NOT NULL,
  "protocol" INTEGER NOT NULL,
  "transport" TEXT NOT NULL,
  "client_ip" TEXT NOT NULL,
  "client_port" INTEGER NOT NULL,
  "server_ip" TEXT NOT NULL,
  "server_port" INTEGER NOT NULL,
  "client_address" TEXT NOT NULL,
  "server_address" TEXT NOT NULL,
  "service_namespace" TEXT NOT NULL,
  "service_name" TEXT NOT NULL,
  "service_port" INTEGER NOT NULL,
  "client_bytes" INTEGER NOT NULL,
  "client_packets" INTEGER NOT NULL,
  "server_bytes" INTEGER NOT NULL,
  "server_packets" INTEGER NOT NULL,
  "bytes" INTEGER NOT NULL,
  "packets" INTEGER NOT NULL,
  "client_kind" TEXT NOT NULL,
  "client_namespace" TEXT NOT NULL,
  "client_pod" TEXT NOT NULL,
  "client_workload" TEXT NOT NULL,
  "client_workload_kind" TEXT NOT NULL,
  "client_node" TEXT NOT NULL,
  "client_zone" TEXT NOT NULL,
  "client_labels" TEXT NOT NULL,
  "server_kind" TEXT NOT NULL,
  "server_namespace" TEXT NOT NULL,
  "server_pod" TEXT NOT NULL,
  "server_workload" TEXT NOT NULL,
  "server_workload_kind" TEXT NOT NULL,
  "server_node" TEXT NOT NULL,
  "server_zone" TEXT NOT NULL,
  "server_labels" TEXT NOT NULL,
  "server_name" TEXT NOT NULL,
  "tcp_flags" INTEGER,
  "connections" INTEGER,
  "resets" INTEGER,
  "retransmits" INTEGER,
  "rtt_us" INTEGER,
  "drops" INTEGER,
  "drop_reason" TEXT,
  "stored_at" DATETIME NOT NULL
);
CREATE INDEX "flows_time" ON "flows" ("time");
CREATE INDEX "flows_stored_at" ON "flows" ("stored_at");
CREATE TABLE "interface_traffic" (
  "time" DATETIME NOT NULL,
  "cluster" TEXT NOT NULL,
  "node" TEXT NOT NULL,
  "interface" TEXT NOT NULL,
  "direction" TEXT NOT NULL,
  "transport" TEXT NOT NULL,
  "bytes" INTEGER NOT NULL,
  "packets" INTEGER NOT NULL,
  "stored_at" DATETIME NOT NULL
);
CREATE INDEX "interface_traffic_time" ON "interface_traffic" ("time");
CREATE INDEX "interface_traffic_stored_at" ON "interface_traffic" ("stored_at");
CREATE TABLE "losses" (
  "time" DATETIME NOT NULL,
  "cluster" TEXT NOT NULL,
  "node" TEXT NOT NULL,
  "reason" TEXT NOT NULL,
  "count" INTEGER NOT NULL,
  "packets" INTEGER NOT NULL,
  "bytes" INTEGER NOT NULL,
  "stored_at" DATETIME NOT NULL
);
CREATE INDEX "losses_time" ON "losses" ("time");
CREATE INDEX "losses_stored_at" ON "losses" ("stored_at");
CREATE TABLE weir_settings (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
CREATE TABLE weir_ticks (serial INTEGER NOT NULL, time INTEGER NOT NULL, UNIQUE (serial, time));
PRAGMA application_id = 1466263922;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
INSERT INTO flows VALUES ('2023-11-14 22:13:20', 'old', 'old', 'old', 7, 'old', 'old', 7, 'old', 7, 'old', 'old', 'old', 'old', 7, 7, 7, 7, 7, 7, 7, 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', 'old', NULL, NULL, NULL, NULL, NULL, NULL, NULL, datetime('now'));
