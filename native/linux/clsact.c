#include "clsact.h"

#include <bpf/libbpf.h>
#include <errno.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include "netlink.h"

/* Filters run by priority, and the newest first among equals. */
enum { FIRST_PRIORITY = 1 };

static struct bpf_tc_hook hook_at(uint32_t interface, enum bpf_tc_attach_point point) {
  return (struct bpf_tc_hook){.sz = sizeof(struct bpf_tc_hook), .ifindex = interface, .attach_point = point};
}

struct search {
  int interface;
  bool found;
};

static void find_ingress_qdisc(const struct nlmsghdr *message, void *arg) {
  struct search *search = arg;
  const struct tcmsg *qdisc = mnl_nlmsg_get_payload(message);
  const struct nlattr *kind = netlink_attribute(message, sizeof *qdisc, TCA_KIND, sizeof "ingress");
  if (qdisc->tcm_ifindex == search->interface && kind && !memcmp(mnl_attr_get_str(kind), "ingress", 8))
    search->found = true;
}

int clsact_prepare(uint32_t interface, bool *created, struct failure *failure) {
  struct bpf_tc_hook hook = hook_at(interface, BPF_TC_INGRESS | BPF_TC_EGRESS);
  int error = bpf_tc_hook_create(&hook);
  *created = error == 0;
  if (error != -EEXIST) return error ? fail(failure, error, "adding a clsact qdisc") : 0;
  /* That older qdisc takes the same place, and would run the egress filter on received packets. */
  struct search search = {.interface = interface};
  netlink_list(NETLINK_ROUTE, RTM_GETQDISC, &(struct tcmsg){0}, sizeof(struct tcmsg), find_ingress_qdisc,
               &search);
  return search.found ? fail(failure, EBUSY, "an ingress qdisc is where clsact would go") : 0;
}

int clsact_attach(uint32_t interface, uint32_t handle, const int programs[2], struct failure *failure) {
  for (int i = 0; i < 2; i++) {
    struct bpf_tc_hook hook = hook_at(interface, i ? BPF_TC_EGRESS : BPF_TC_INGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .prog_fd = programs[i], .flags = BPF_TC_F_REPLACE, .handle = handle,
                .priority = FIRST_PRIORITY);
    int error = bpf_tc_attach(&hook, &filter);
    if (error) return fail(failure, error, "adding a tc filter at priority 1");
  }
  return 0;
}

static void note_filter(const struct nlmsghdr *message, void *found) {
  (void)message;
  *(bool *)found = true;
}

static bool may_have_filters(uint32_t interface, uint32_t direction) {
  struct tcmsg request = {.tcm_ifindex = interface, .tcm_parent = TC_H_MAKE(TC_H_CLSACT, direction)};
  bool found = false;
  return netlink_list(NETLINK_ROUTE, RTM_GETTFILTER, &request, sizeof request, note_filter, &found) || found;
}

void clsact_detach(uint32_t interface, uint32_t handle, bool owns_qdisc) {
  for (int i = 0; i < 2; i++) {
    struct bpf_tc_hook hook = hook_at(interface, i ? BPF_TC_EGRESS : BPF_TC_INGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = handle, .priority = FIRST_PRIORITY);
    bpf_tc_detach(&hook, &filter);
  }
  if (!owns_qdisc || may_have_filters(interface, TC_H_MIN_INGRESS) ||
      may_have_filters(interface, TC_H_MIN_EGRESS))
    return;
  struct bpf_tc_hook hook = hook_at(interface, BPF_TC_INGRESS | BPF_TC_EGRESS);
  bpf_tc_hook_destroy(&hook);
}
