// Runs one subject in this process, and prints its figures as JSON: measure.js <file> <name> <setup>
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const [file, name, setup] = process.argv.slice(2);
const dir = mkdtempSync(join(tmpdir(), 'tinymq-bench-'));
process.on('exit', () => rmSync(dir, { recursive: true, force: true }));
const subjects = await import(`./${file}.js`);
console.log(JSON.stringify(await subjects[name]({ dir, ...JSON.parse(setup) })));
process.exit();
