/** The DaemonSet, and the ServiceAccount of its pods. */
export const AGENT = 'weir-agent';
/** The Service in front of the feed, which is installed with the operator. */
export const FEED_SERVICE = 'weir-operator';
export const FEED_SECRET = 'weir-feed-tls';
export const FEED_CA_CONFIG_MAP = 'weir-feed-ca';
/** A token for this audience opens the feed and nothing else. */
export const FEED_AUDIENCE = 'weir-feed';

export const MANAGED = { 'app.kubernetes.io/name': 'weir', 'app.kubernetes.io/managed-by': 'weir-operator' };
