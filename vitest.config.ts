import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Test files share no state, and loading the source once per worker saves most of the run.
    isolate: false,
    // Vitest would leave one core idle.
    maxWorkers: "100%",
  },
});
