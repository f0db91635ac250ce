/* live.h: handles for the taps and followers that only one system has. */
#ifndef WEIR_ADDON_LIVE_H
#define WEIR_ADDON_LIVE_H

#include "../live/follower.h"
#include "../live/tap.h"
#include "js.h"

/* Throws the failure if the tap is NULL. */
napi_value js_tap(napi_env, struct tap *, const struct failure *);
/* `on_news` may be NULL. */
napi_value js_follow(napi_env, const struct subject *, napi_value on_news);

#endif
