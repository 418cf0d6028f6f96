// package.json names the optional peers without versions, and only in peerDependenciesMeta. That is enough
// for pnpm and Yarn to link them, and leaves npm nothing to refuse or keep. So the versions are checked here.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { ConfigurationError } from '../errors.js';

/** A package that only one entry point needs, and that the application installs. */
interface OptionalPeer {
  readonly name: string;
  /** The oldest version that works of each major version that does, such as `'5.2'`. */
  readonly versions: readonly string[];
  /** What to give to `npm install`. */
  readonly install: string;
}

/** Checks the peer's version, and then calls `load`. `feature` names what needs it, for the error. */
export async function loadPeer<T>(feature: string, peer: OptionalPeer, load: () => Promise<T>): Promise<T> {
  checkPeerVersion(feature, peer);
  try {
    return await load();
  } catch (cause) {
    throw new ConfigurationError(
      `${feature} could not load the package ${peer.name}. Run: npm install ${peer.install}`,
      { cause },
    );
  }
}

/** Passes if the peer is not found, because a bundle holds its code without its package.json. */
export function checkPeerVersion(feature: string, { name, versions, install }: OptionalPeer): void {
  const installed = installedVersion(name);
  if (installed === undefined || versions.some((oldest) => isCompatible(installed, oldest))) return;
  const range = versions.map((oldest) => `^${oldest}`).join(' or ');
  throw new ConfigurationError(
    `${feature} needs ${name} ${range}, but ${installed} is installed. Run: npm install ${install}`,
  );
}

function isCompatible(version: string, oldest: string): boolean {
  const [major, minor] = version.split('.').map(Number);
  const [oldestMajor, oldestMinor] = oldest.split('.').map(Number);
  return major === oldestMajor && minor >= oldestMinor;
}

/** Looks upwards from the package's main file, since not every package exports its package.json. */
function installedVersion(name: string): string | undefined {
  let path: string;
  try {
    path = createRequire(import.meta.url).resolve(name);
  } catch {
    return undefined;
  }
  while (path !== dirname(path)) {
    path = dirname(path);
    const file = join(path, 'package.json');
    if (!existsSync(file)) continue;
    const manifest = JSON.parse(readFileSync(file, 'utf8')) as { name?: string; version?: string };
    if (manifest.name === name) return manifest.version;
  }
  return undefined;
}
