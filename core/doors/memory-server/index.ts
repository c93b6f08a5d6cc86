// `shardlite/memory-server`: the everyday surface of mongodb-memory-server, with no binary to download.
export type { InstanceOptions, ReplSetOptions } from "./server-options.ts";
export type { MongoMemoryReplSetOpts, MongoMemoryServerOpts } from "./servers.ts";
export { MongoMemoryReplSet, MongoMemoryServer, MongoMemoryServer as default } from "./servers.ts";
