import { createHash } from 'node:crypto';
import { basename, dirname } from 'node:path';
import type { Disk } from '../../lib/backend/file/disk.js';
import { nextTurn } from '../../lib/common/runtime/time.js';

/** Far smaller than a real one, so that a power cut tears even short records. */
const SECTOR = 32;

export type Call = keyof Disk | 'create';
/** `short`: a write takes half its bytes. `half`: so it does, and the next write finds the disk full. */
export type Fault = 'ENOSPC' | 'EIO' | 'short' | 'half';
/** A kill keeps what was not synced. The others are power cuts, named for what they keep of it. */
export type Crash = 'kill' | 'nothing' | 'prefix' | 'holes';

/** The buffers are never changed in place, so a copy of a file costs little. */
interface File {
  cached: Buffer;
  stored: Buffer;
  dirty: Set<number>;
}
type Node = File | 'folder';
/** A create, remove or rename: each is atomic, and is stored by a sync of its folder. */
type NameChange = [path: string, node: Node | undefined][];

function systemError(code: string, call: string) {
  return Object.assign(new Error(`${code}: simulated, ${call}`), { code });
}

function resized(bytes: Buffer, size: number) {
  return Buffer.concat([bytes], size);
}

function withSectors(stored: Buffer, cached: Buffer, sectors: Iterable<number>, size = cached.length) {
  const result = resized(stored, size);
  for (const sector of sectors) {
    const start = sector * SECTOR;
    if (start < Math.min(size, cached.length)) cached.copy(result, start, start, start + SECTOR);
  }
  return result;
}

function applyChange(names: Map<string, Node>, change: NameChange) {
  for (const [path, node] of change) {
    if (node) names.set(path, node);
    else names.delete(path);
  }
}

/** A seeded source of numbers from 0 up to 1. */
export function seededRandom(seed: number) {
  let count = 0;
  return () => createHash('sha1').update(`${seed} ${count++}`).digest().readUInt32LE() / 2 ** 32;
}

/** A disk in memory that knows what has been synced, and can fail any call. */
export class SimDisk implements Disk {
  /** Called before each call; may make it fail. */
  onCall: (call: Call) => Fault | undefined | void = () => {};
  /** While set, nothing can be created and no file can grow, whatever is freed. */
  full = false;
  /** How many bytes all files together can hold. */
  capacity = Infinity;
  calls = 0;
  readonly descriptors = new Map<number, File>();
  private names = new Map<string, Node>([['/', 'folder']]);
  private storedNames = new Map(this.names);
  private unsyncedNames: NameChange[] = [];
  private lastFd = 2;
  private fullOnce = false;

  /** The disk as the next process would find it after a crash now. This one is not affected. */
  after(crash: Crash, random = seededRandom(0)): SimDisk {
    const copies = new Map<Node | undefined, Node>();
    const copy = <N extends Node | undefined>(node: N): N => {
      if (typeof node !== 'object') return node;
      if (!copies.has(node)) copies.set(node, survivor(node, crash, random));
      return copies.get(node) as N;
    };
    const copyAll = (names: Map<string, Node>) =>
      new Map([...names].map(([path, node]) => [path, copy(node)]));
    const disk = new SimDisk();
    if (crash === 'kill') {
      disk.names = copyAll(this.names);
      disk.storedNames = copyAll(this.storedNames);
      disk.unsyncedNames = this.unsyncedNames.map((change) =>
        change.map(([path, node]) => [path, copy(node)]),
      );
      return disk;
    }
    const names = new Map(this.storedNames);
    for (const change of kept(this.unsyncedNames, crash, random)) applyChange(names, change);
    for (const path of [...names.keys()].sort()) if (!names.has(dirname(path))) names.delete(path);
    disk.names = copyAll(names);
    disk.storedNames = new Map(disk.names);
    return disk;
  }

  get used() {
    return this.sizes('/').reduce((sum, size) => sum + size, 0);
  }

  /** Without the reserve, which grows at times of its own. */
  get logBytes() {
    return this.sizes('/data/log/').reduce((sum, size) => sum + size, 0);
  }

  /** The size of each file whose path starts so. */
  sizes(prefix: string) {
    return [...this.names].flatMap(([path, node]) =>
      node !== 'folder' && path.startsWith(prefix) ? node.cached.length : [],
    );
  }

  open(path: string, flags: 'r' | 'r+' | 'w+') {
    this.enter(flags === 'w+' ? 'create' : 'open');
    if (flags === 'w+' && !this.names.has(path)) {
      this.create(path, { cached: Buffer.alloc(0), stored: Buffer.alloc(0), dirty: new Set() });
    }
    const file = this.find(path) as File;
    if (flags === 'w+') file.cached = Buffer.alloc(0);
    this.descriptors.set(++this.lastFd, file);
    return this.lastFd;
  }

  /** As on Linux, the descriptor is gone even if the call fails. */
  close(fd: number) {
    this.file(fd);
    this.descriptors.delete(fd);
    this.enter('close');
  }

  size(fd: number) {
    this.enter('size');
    return this.file(fd).cached.length;
  }

  read(fd: number, buffer: Buffer, offset: number, length: number, position: number) {
    if (this.enter('read')) length = Math.ceil(length / 2);
    return this.file(fd)
      .cached.subarray(position, position + length)
      .copy(buffer, offset);
  }

  write(fd: number, buffer: Buffer, offset: number, length: number, position: number) {
    const fault = this.enter('write');
    const file = this.file(fd);
    const full = this.full || this.fullOnce;
    this.fullOnce = fault === 'half' && length > 1;
    if (full && position + length > file.cached.length) throw systemError('ENOSPC', 'write');
    if (fault) length = Math.ceil(length / 2);
    if (this.capacity < Infinity && length > 0) {
      length = Math.min(length, file.cached.length + Math.max(0, this.capacity - this.used) - position);
      if (length <= 0) throw systemError('ENOSPC', 'write');
    }
    file.cached = resized(file.cached, Math.max(file.cached.length, position + length));
    buffer.copy(file.cached, position, offset, offset + length);
    for (let at = Math.floor(position / SECTOR); at * SECTOR < position + length; at++) file.dirty.add(at);
    return length;
  }

  truncate(fd: number, size: number) {
    this.enter('truncate');
    this.file(fd).cached = resized(this.file(fd).cached, size);
  }

  list(dir: string) {
    this.enter('list');
    this.find(dir);
    return [...this.names.keys()].filter((path) => dirname(path) === dir).map((path) => basename(path));
  }

  mkdir(dir: string) {
    this.enter('mkdir');
    const missing: string[] = [];
    for (let path = dir; !this.names.has(path); path = dirname(path)) missing.unshift(path);
    for (const path of missing) this.create(path, 'folder');
    return missing[0];
  }

  /** As on Linux, a failed sync marks the pages clean, so the next one succeeds without storing them. */
  async sync(fd: number) {
    const file = this.file(fd);
    const { cached } = file;
    const sectors = [...file.dirty];
    await nextTurn();
    try {
      this.enter('sync');
      file.stored = withSectors(file.stored, cached, sectors);
    } finally {
      // What was written while the sync ran is not covered by it.
      const part = (bytes: Buffer, sector: number) => bytes.subarray(sector * SECTOR, (sector + 1) * SECTOR);
      for (const at of sectors) if (part(cached, at).equals(part(file.cached, at))) file.dirty.delete(at);
    }
  }

  async syncDir(dir: string) {
    const changes = this.unsyncedNames.filter(([[path]]) => dirname(path) === dir);
    await nextTurn();
    this.enter('syncDir');
    for (const change of changes)
      if (this.unsyncedNames.includes(change)) applyChange(this.storedNames, change);
    this.unsyncedNames = this.unsyncedNames.filter((change) => !changes.includes(change));
  }

  async rename(from: string, to: string) {
    await nextTurn();
    this.enter('rename');
    this.change([to, this.find(from)], [from, undefined]);
  }

  async remove(path: string) {
    await nextTurn();
    this.enter('remove');
    this.change([path, undefined]);
  }

  /** Throws, or returns the fault that makes this call a short one. */
  private enter(call: Call) {
    this.calls++;
    const fault = this.onCall(call);
    if (fault === 'ENOSPC' || fault === 'EIO') throw systemError(fault, call);
    return fault;
  }

  private create(path: string, node: Node) {
    this.find(dirname(path));
    if (this.full || (this.capacity < Infinity && this.used >= this.capacity))
      throw systemError('ENOSPC', 'create');
    this.change([path, node]);
  }

  private change(...change: NameChange) {
    applyChange(this.names, change);
    this.unsyncedNames.push(change);
  }

  private find(path: string) {
    const node = this.names.get(path);
    if (!node) throw systemError('ENOENT', path);
    return node;
  }

  private file(fd: number) {
    const file = this.descriptors.get(fd);
    if (!file) throw systemError('EBADF', `descriptor ${fd}`);
    return file;
  }
}

function kept<T>(unsynced: T[], crash: Crash, random: () => number) {
  if (crash === 'holes') return unsynced.filter(() => random() < 0.7);
  return crash === 'prefix' ? unsynced.slice(0, Math.floor(random() * (unsynced.length + 1))) : [];
}

function survivor({ cached, stored, dirty }: File, crash: Crash, random: () => number): File {
  if (crash === 'kill') return { cached, stored, dirty: new Set(dirty) };
  const sectors = kept(
    [...dirty].sort((a, b) => a - b),
    crash,
    random,
  );
  const reach = Math.min(cached.length, (Math.max(-1, ...sectors) + 1) * SECTOR);
  // A new size can reach the disk without the data, which then reads as zeros.
  const size = crash === 'holes' && random() < 0.5 ? cached.length : Math.max(stored.length, reach);
  const bytes = withSectors(stored, cached, sectors, size);
  return { cached: bytes, stored: bytes, dirty: new Set() };
}
