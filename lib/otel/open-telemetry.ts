// This file imports nothing from OpenTelemetry, so that it can load and say what is missing.
import { loadPeer } from '../common/runtime/optional-peer.js';
import { OPEN, type OwnMiddleware } from '../queue/middleware.js';
import type { Middleware } from '../types/middleware.js';
import type { Telemetry } from './telemetry.js';

const API = { name: '@opentelemetry/api', versions: ['1.7'], install: '@opentelemetry/api@1' };

/** A middleware that reports spans and metrics to the application's OpenTelemetry SDK. */
export function openTelemetry(): Middleware {
  let telemetry: Telemetry | undefined;

  async function load(): Promise<Telemetry> {
    const { Telemetry } = await loadPeer('openTelemetry()', API, () => import('./telemetry.js'));
    return (telemetry ??= new Telemetry());
  }

  /** The boot has loaded it, unless the application calls this middleware from one of its own. */
  function use(action: (loaded: Telemetry) => Promise<unknown>): Promise<unknown> {
    return telemetry ? action(telemetry) : load().then(action);
  }

  const middleware: OwnMiddleware = {
    [OPEN]: async (queues) => (await load()).metrics.observe(queues),
    publish: (call, next) => use((loaded) => loaded.publish(call, next)),
    handle: (call, next) => use((loaded) => loaded.handle(call, next)),
  };
  return middleware;
}
