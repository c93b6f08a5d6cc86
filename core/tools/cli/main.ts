#!/usr/bin/env node
import { runProgram } from "./program.ts";

runProgram(process.argv).catch((error: unknown) => {
  console.error(`shardlite: ${error instanceof Error ? error.message : error}`);
  process.exitCode = 1;
});
