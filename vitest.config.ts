import { defineConfig } from "vitest/config";

const SIMULATIONS = ["test/simulation/*.test.ts", "test/**/simulation.test.ts"];

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: "main", include: ["test/**/*.test.ts"], exclude: SIMULATIONS } },
      // They get workers of their own, where no timer that another test has left can disturb a seeded run.
      { extends: true, test: { name: "simulations", include: SIMULATIONS } },
    ],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Test files share no state, and loading the source once per worker saves most of the run.
    isolate: false,
    // A rejection that nobody handles would end an application, so it fails the run.
    dangerouslyIgnoreUnhandledErrors: false,
    // Vitest would leave one core idle.
    maxWorkers: "100%",
  },
});
