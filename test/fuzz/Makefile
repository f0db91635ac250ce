# Builds the libFuzzer targets into $(OUT): with the sanitizers, or with CHECKS set to count lines instead.
OUT ?= ../../build/fuzz/sanitized
CLANG ?= clang
CHECKS ?= -fsanitize=address,undefined -fno-sanitize-recover=all
# The stack's depth varies from run to run, and as a signal it would make the runs differ.
FLAGS := -std=c11 -D_GNU_SOURCE -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION -Wall -Wextra -Werror -O1 -g \
  -MMD -fsanitize=fuzzer -fno-sanitize-coverage=stack-depth $(CHECKS)

FOLDERS := core file names
CORE := $(patsubst ../../native/%.c,$(OUT)/native/%.o,$(wildcard $(FOLDERS:%=../../native/%/*.c)))
TARGETS := $(patsubst %.c,$(OUT)/%,$(wildcard *.c))

all: $(TARGETS)

# Not position-independent: where the kernel randomises 32 bits, it may load that over ASan's heap.
$(OUT)/file: WRAP := -Wl,--wrap=read,--wrap=byte_stream_fill
$(OUT)/names: LIBRARIES := -lpcap
$(TARGETS): %: %.o $(CORE)
	$(CLANG) $(FLAGS) -no-pie $^ -Wl,--wrap=getentropy $(WRAP) -lz $(LIBRARIES) -o $@

$(OUT)/native/%.o: ../../native/%.c Makefile
	mkdir -p $(@D)
	$(CLANG) $(FLAGS) -c $(abspath $<) -o $@

$(OUT)/%.o: %.c Makefile
	mkdir -p $(@D)
	$(CLANG) $(FLAGS) -c $(abspath $<) -o $@

-include $(CORE:.o=.d) $(TARGETS:=.d)
.PHONY: all
.DELETE_ON_ERROR:
