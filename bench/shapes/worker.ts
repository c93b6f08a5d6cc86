// Runs the trial that its argument describes, and prints the outcomes. A process for each trial starts it cold.
import { runTrial } from "./trial.ts";

console.log(JSON.stringify(await runTrial(JSON.parse(process.argv[2]))));
