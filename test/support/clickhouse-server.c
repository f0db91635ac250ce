/* Runs the ClickHouse inside libchdb.so as a program. Given the right query, it listens as a server does. */
extern void *chdb_query_cmdline(int argc, char **argv);
extern const char *chdb_result_error(void *result);

#include <stdio.h>

int main(int argc, char **argv) {
  void *result = chdb_query_cmdline(argc, argv);
  const char *error = result ? chdb_result_error(result) : "no result";
  if (error) fprintf(stderr, "%s\n", error);
  return error != NULL;
}
