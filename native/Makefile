# Builds ../build/weir.node. `make test` is in ../test/native.
BUILD := ../build
NODE_HEADERS := $(shell node -p "require('node-api-headers').include_dir")

CFLAGS ?= -O2 -g
FLAGS := -std=c11 -D_GNU_SOURCE -Wall -Wextra -Werror -fPIC -fvisibility=hidden -flto -pthread -MMD \
  -isystem $(NODE_HEADERS) -I$(BUILD)
LIBRARIES := -lz

SOURCES := $(wildcard core/*.c file/*.c) addon/js.c addon/addon.c addon/capture_file.c
OBJECTS := $(SOURCES:%.c=$(BUILD)/objects/%.o)

all: $(BUILD)/weir.node

# Linked under another name first: a running Weir has the old file mapped.
$(BUILD)/weir.node: $(OBJECTS)
	$(CC) $(CFLAGS) -flto -pthread -shared $^ $(LDFLAGS) $(LIBRARIES) -o $@.$$$$ && mv $@.$$$$ $@

$(BUILD)/objects/%.o: %.c Makefile
	mkdir -p $(@D)
	$(CC) $(FLAGS) $(CFLAGS) -c $< -o $@

-include $(OBJECTS:.o=.d)
.PHONY: all
