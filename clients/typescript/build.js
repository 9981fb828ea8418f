// Compiles src/ into dist/. In a fresh clone it first installs the tools, so that `npm pack` is all that it takes.

import { execSync } from "node:child_process";
import { copyFileSync, existsSync, rmSync } from "node:fs";

const run = (command) => execSync(command, { stdio: ["ignore", process.stderr, process.stderr] });

if (!existsSync("node_modules/typescript")) run("npm ci --include=dev --dry-run=false --no-audit --no-fund");
rmSync("dist", { recursive: true, force: true });
run("node node_modules/typescript/bin/tsc");
copyFileSync("../../LICENSE", "dist/LICENSE");
