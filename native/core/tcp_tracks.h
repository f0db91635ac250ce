/* tcp_tracks.h: a bounded table of TCP connections' tracks. Only one thread at a time may touch it. */
#ifndef WEIR_TCP_TRACKS_H
#define WEIR_TCP_TRACKS_H

#include "decoder.h"
#include "tcp_track.h"

typedef struct tcp_tracks tcp_tracks;

tcp_tracks *tcp_tracks_open(uint32_t max_flows);
/* Gives the hash of a TCP packet's connection, and starts fetching its track. */
uint64_t tcp_tracks_expect(const tcp_tracks *, const struct packet *);
/* Adds 1 to `displaced` if the packet's connection takes the place of one that is in use. */
struct tcp_news tcp_tracks_follow(tcp_tracks *, const struct packet *, uint64_t hash, uint64_t *displaced);
/* Accepts NULL. */
void tcp_tracks_close(tcp_tracks *);

#endif
