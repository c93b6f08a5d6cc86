import { Decimal128, open } from "shardlite";
import exercise from "./exercise.cjs";

exercise({ open, Decimal128 }, "bundled-data").then(console.log);
