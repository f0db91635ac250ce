/* A module that gives one good row, and then fails in the way that FAULT names. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <weir_module.h>

#ifndef VERSION
#define VERSION WEIR_MODULE_VERSION
#endif

static int is(const char *fault) { return strcmp(getenv("FAULT"), fault) == 0; }

static const char *open_module(void) { return is("open") ? "no such probe" : NULL; }

static void *lose(void *report) {
  ((struct weir_report *)report)->lost(report, 1);
  return NULL;
}

static const char *collect(struct weir_report *report) {
  static int calls;
  struct weir_flow flow = {.client_address = {[10] = 255, 255, 203, 0, 113, 9},
                           .server_address = {[10] = 255, 255, 203, 0, 113, 1},
                           .client_bytes = 5000000000,
                           .server_bytes = 700,
                           .client_packets = 4000000,
                           .server_packets = 7,
                           .client_port = 81,
                           .server_port = 50000,
                           .connections = 2,
                           .transport = 6};
  report->flow(report, &flow);
  if (calls++ == 0) return report->lost(report, 3), NULL;
  if (is("crash")) raise(SIGSEGV);
  if (is("error")) return "the probe is gone";
  pthread_t thread;
  if (is("thread") && pthread_create(&thread, NULL, lose, report) == 0) pthread_join(thread, NULL);
  if (!is("row")) return NULL;
  flow.server_packets = 0;
  report->flow(report, &flow);
  report->flow(report, &flow);
  return NULL;
}

static void close_module(void) { fputs("closed", stdout), fflush(stdout); }

const struct weir_module weir_module = {VERSION, open_module, collect, close_module};
