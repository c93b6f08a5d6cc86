// The layers, from the top down. A file may import from its own layer and from those below it.
const LAYERS = [
  "(test|bench)",
  "core/tools",
  "core/doors",
  "core/commands",
  "core/cluster",
  "core/replication",
  "core/shard",
  "core/query",
  "core/base",
  "bindings",
];

const upwardImports = LAYERS.slice(1).map((layer, at) => ({
  name: "no-upward-import",
  from: { path: `^${layer}/` },
  to: { path: LAYERS.slice(0, at + 1).map((above) => `^${above}/`) },
}));

const rules = [
  ...upwardImports,
  { name: "no-cycle", from: {}, to: { circular: true } },
  // The language is handed its files, so that a test's disk sees every write.
  { name: "no-io-in-query", from: { path: "^core/query/" }, to: { path: "^(fs|os|net)(/|$)" } },
];

export default {
  forbidden: rules.map((rule) => ({ ...rule, severity: "error" })),
  options: {
    // TypeScript 7 has no JavaScript API. This parser also reports the imports of types.
    parser: "swc",
    doNotFollow: { path: ["^node_modules/", "/generated/", "^(test|bench)/"] },
  },
};
