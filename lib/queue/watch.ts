import { Observable } from 'rxjs';
import type { BackendQueue } from '../backend/backend.js';
import { newContext } from '../common/runtime/context.js';
import type { MessageInfo, MessageRef } from '../types/queue.js';

/** A message, now and at each change, until it has completed, died or been removed. */
export function watchMessage(
  queue: Pick<BackendQueue, 'watch'>,
  message: MessageRef,
): Observable<MessageInfo> {
  return new Observable((subscriber) =>
    queue.watch(message, {
      next: (info) =>
        newContext().runInAsyncScope(() => {
          if (info) subscriber.next(info);
          if (!info || info.state === 'completed' || info.state === 'dead') subscriber.complete();
        }),
      error: (error) => subscriber.error(error),
    }),
  );
}
