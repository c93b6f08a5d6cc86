import type {} from "node:fs";
export type Address = number;
export interface EngineImports {
  readPage(): number;
  writePage(): number;
}
export interface EngineExports {
  readonly memory: WebAssembly.Memory;
  reserveInput(length: number): Address;
  outputStart(): Address;
  outputLength(): number;
  validateDocuments(start: Address, length: number, maxDepth: number): number;
  validationProblem(): number;
  validationOffset(): number;
  encodeKey(type: number, descending: boolean): number;
  hashValue(type: number): bigint;
  placeDocuments(documentsOffset: number): void;
}
