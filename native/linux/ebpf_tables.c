#include "ebpf_tables.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "../core/tcp_track.h"
#include "ebpf_cells.h"

static _Alignas(8) const unsigned char OBJECT[] = {
#include "meter.bytes"
};

enum { CHUNK = 1024 };

struct ebpf_tables {
  struct bpf_object *object;
  int flows[2];
  pthread_mutex_t turn_lock;
  struct turn turn; /* as the programs have it */
  uint32_t number;  /* the turn's, for the thread that cuts */
  uint32_t track_sets;
  ebpf_cells *cells;
  int cores;
  struct burst *bursts; /* room for each core's */
  struct missed_counts missed[MISSED_KINDS];
  struct sighting_key keys[CHUNK];
  struct sighting_counts counts[CHUNK];
  struct sighting sightings[CHUNK];
};

static int map(const ebpf_tables *tables, const char *name) {
  return bpf_object__find_map_fd_by_name(tables->object, name);
}

static struct turn edit_turn(ebpf_tables *tables) {
  pthread_mutex_lock(&tables->turn_lock);
  return tables->turn;
}

/* Ends an edit. */
static int publish_turn(ebpf_tables *tables, struct turn turn) {
  int error = bpf_map_update_elem(map(tables, "turn"), &(uint32_t){0}, &turn, BPF_ANY) ? errno : 0;
  if (!error) tables->turn = turn;
  pthread_mutex_unlock(&tables->turn_lock);
  return error;
}

/* Updating a map of maps, if only with what it has, returns when no program still uses the old turn. */
static int take_turn(ebpf_tables *tables, uint32_t number) {
  struct turn turn = edit_turn(tables);
  turn.number = tables->number = number;
  turn.edge = 0;
  turn.second++;
  int error = publish_turn(tables, turn);
  if (error) return error;
  return bpf_map_update_elem(map(tables, "hashed"), &number, &tables->flows[number], BPF_ANY) ? errno : 0;
}

static int load(ebpf_tables *tables, uint32_t max_flows, struct failure *failure) {
  /* libbpf would write plain text into the log's stream. */
  if (!getenv("WEIR_LIBBPF_LOG")) libbpf_set_print(NULL);
  LIBBPF_OPTS(bpf_object_open_opts, options, .object_name = "weir");
  tables->object = bpf_object__open_mem(OBJECT, sizeof OBJECT, &options);
  if (!tables->object) return fail(failure, errno, "reading the eBPF object");
  /* Its entries are made as they are needed: all at once they would take 20 MB. */
  LIBBPF_OPTS(bpf_map_create_opts, sparse, .map_flags = BPF_F_NO_PREALLOC);
  for (int i = 0; i < 2; i++) {
    tables->flows[i] = bpf_map_create(BPF_MAP_TYPE_HASH, "weir_flows", sizeof(struct sighting_key),
                                      sizeof(struct sighting_counts), max_flows, &sparse);
    if (tables->flows[i] < 0) return fail(failure, errno, "creating the eBPF flow table");
  }
  bpf_map__set_inner_map_fd(bpf_object__find_map_by_name(tables->object, "hashed"), tables->flows[0]);
  if ((tables->cores = libbpf_num_possible_cpus()) < 0)
    return fail(failure, tables->cores, "counting the cores");
  if (!(tables->bursts = calloc(tables->cores, sizeof *tables->bursts)))
    return fail(failure, ENOMEM, "opening the eBPF tables");
  if (getentropy(&tables->turn.seed, sizeof tables->turn.seed)) return fail(failure, errno, "drawing a seed");
  if (!(tables->cells = ebpf_cells_open(tables->object, max_flows, failure))) return failure->code;
  tables->track_sets = tcp_sets_for(max_flows);
  bpf_map__set_max_entries(bpf_object__find_map_by_name(tables->object, "tracks"), tables->track_sets);
  if (bpf_object__load(tables->object)) return fail(failure, errno, "loading the eBPF programs");
  if (ebpf_cells_start(tables->cells, failure)) return failure->code;
  int error = take_turn(tables, 1);
  if (!error) error = take_turn(tables, 0);
  return error ? fail(failure, error, "installing the eBPF flow table") : 0;
}

ebpf_tables *ebpf_tables_open(uint32_t max_flows, struct failure *failure) {
  ebpf_tables *tables = calloc(1, sizeof *tables);
  if (!tables) return fail(failure, ENOMEM, "opening the eBPF tables"), NULL;
  tables->flows[0] = tables->flows[1] = -1;
  pthread_mutex_init(&tables->turn_lock, NULL);
  if (load(tables, max_flows, failure) == 0) return tables;
  ebpf_tables_close(tables);
  return NULL;
}

const struct bpf_object *ebpf_tables_object(const ebpf_tables *tables) { return tables->object; }

int ebpf_tables_program(const ebpf_tables *tables, bool ethernet, enum side sender) {
  static const char *const NAMES[2][2] = {{"weir_ip_in", "weir_ip_out"}, {"weir_eth_in", "weir_eth_out"}};
  return bpf_program__fd(bpf_object__find_program_by_name(tables->object, NAMES[ethernet][sender]));
}

/* What each core had gathered and not yet added goes as it is, a record for each tally. */
static int drain_bursts(ebpf_tables *tables, uint32_t number, uint32_t second, tick_queue *queue) {
  if (bpf_map_lookup_elem(map(tables, "bursts"), &number, tables->bursts)) return errno;
  for (struct burst *burst = tables->bursts; burst < tables->bursts + tables->cores; burst++) {
    size_t count = burst->count % BURST;
    for (size_t i = 0; i < count; i++) {
      tables->sightings[i] = (struct sighting){.key = burst->tallies[i].key};
      tables->sightings[i].key.second = second;
      add_tally(&tables->sightings[i].counts, &burst->tallies[i]);
    }
    if (count) tick_queue_add(tables->sightings, count, queue);
    burst->count = 0;
  }
  return bpf_map_update_elem(map(tables, "bursts"), &number, tables->bursts, BPF_ANY) ? errno : 0;
}

static int drain(ebpf_tables *tables, int table, uint32_t second, tick_queue *queue) {
  uint32_t cursor, *from = NULL;
  for (;; from = &cursor) {
    uint32_t count = CHUNK;
    int error =
        bpf_map_lookup_and_delete_batch(table, from, &cursor, tables->keys, tables->counts, &count, NULL);
    if (error && error != -ENOENT) return -error;
    for (uint32_t i = 0; i < count; i++) {
      tables->sightings[i] = (struct sighting){tables->keys[i], tables->counts[i]};
      tables->sightings[i].key.second = second;
    }
    if (count) tick_queue_add(tables->sightings, count, queue);
    if (error) return 0;
  }
}

int ebpf_tables_announce(ebpf_tables *tables, int64_t edge) {
  struct turn turn = edit_turn(tables);
  turn.edge = ((uint64_t)edge & ~UINT64_C(1)) | !turn.number;
  return publish_turn(tables, turn);
}

int ebpf_tables_follow_tcp(ebpf_tables *tables, bool on) {
  struct turn turn = edit_turn(tables);
  if (!on) turn.era += UINT64_C(1) << 33; /* the lowest bit of a tag that counts */
  turn.track_mask = on ? tables->track_sets - 1 : 0;
  return publish_turn(tables, turn);
}

int ebpf_tables_cut(ebpf_tables *tables, uint32_t second, tick_queue *queue) {
  uint32_t resting = tables->number;
  int error = take_turn(tables, !resting);
  if (error) return error;
  bool hashed = false;
  error = ebpf_cells_drain(tables->cells, resting, second, queue, &hashed);
  if (!error) error = drain_bursts(tables, resting, second, queue);
  if (!error && hashed) error = drain(tables, tables->flows[resting], second, queue);
  if (!error) error = drain(tables, map(tables, resting ? "overflow1" : "overflow0"), second, queue);
  if (!error) error = drain(tables, map(tables, resting ? "notes1" : "notes0"), second, queue);
  return error;
}

struct shed ebpf_tables_take_missed(ebpf_tables *tables, enum missed kind) {
  struct missed_counts before = tables->missed[kind], *now = &tables->missed[kind];
  bpf_map_lookup_elem(map(tables, "missed"), &(uint32_t){kind}, now);
  return (struct shed){.packets = now->packets - before.packets, .bytes = now->bytes - before.bytes};
}

void ebpf_tables_close(ebpf_tables *tables) {
  if (!tables) return;
  for (int i = 0; i < 2; i++)
    if (tables->flows[i] >= 0) close(tables->flows[i]);
  ebpf_cells_close(tables->cells);
  free(tables->bursts);
  bpf_object__close(tables->object);
  pthread_mutex_destroy(&tables->turn_lock);
  free(tables);
}
