import { Inject, Injectable } from '@nestjs/common';
import { Shared } from '../common/shared-class.js';
import type { Engine } from '../engine/engine.js';
import { PersistentSet } from '../set/persistent-set.js';
import type { Sets } from '../set/sets.js';
import { ENGINE } from './tokens.js';

/** The set named `default`, and the way to all others. */
@Shared('PersistentSetService')
@Injectable()
export class PersistentSetService extends PersistentSet {
  readonly #sets: Sets;

  /** @internal */
  constructor(@Inject(ENGINE) engine: Engine) {
    super(engine.defaultSet);
    this.#sets = engine.sets;
  }

  /** Loads the set of that name, which is empty if it is new. */
  open(name: string): Promise<PersistentSet> {
    return this.#sets.open(name);
  }
}
