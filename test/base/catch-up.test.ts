import { expect, test } from "vitest";
import { CatchUp } from "../../core/base/catch-up.ts";

test.each([
  ["without limits it goes on to the last change", {}, [9, 9, 12, 3, 1, 0], [0, 0, 1, 2, 2, 2]],
  ["a small backlog ends it", { small: 5 }, [9, 5, 0], [0, 0]],
  ["a tolerable backlog ends it only once it stops shrinking", { tolerable: 5 }, [9, 9, 4, 3, 3, 0], [0, 0, 1, 1, 1]],
  ["writers that cannot be held back end it", { maxPressure: 2 }, [9, 9, 9, 8, 9, 0], [0, 0, 1, 2, 2]],
])("%s", (_, limits, backlogs, pressures) => {
  const catchUp = new CatchUp(limits);
  const seen: number[] = [];
  const pass = (pressure: number): number => backlogs[seen.push(pressure) - 1];
  while (catchUp.goesOn(pass(catchUp.pressure)));
  expect(seen).toEqual(pressures);
});
