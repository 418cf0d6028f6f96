import { expect, it } from '@jest/globals';
import { RetryLater } from '../../lib/index.js';
import { boot, until } from '../support/app.js';
import { describeInBrowser } from '../support/browser.js';
import { AWKWARD_NAMES, bootBoard } from './board.js';

describeInBrowser('the board, in a browser', (open) => {
  it('opens queues with awkward names', async () => {
    const queues = Object.fromEntries(AWKWARD_NAMES.map((name) => [name, {}]));
    const { mq, url } = await bootBoard(boot, { queues });
    for (const name of AWKWARD_NAMES) await mq.publish(name, { text: `for ${name}!` });
    const page = await open(url);
    const opened = new Set<string>();
    for (const index of AWKWARD_NAMES.keys()) {
      await page.getByRole('navigation').getByRole('link').nth(index).click();
      let payload = '';
      await until(async () => !opened.has((payload = await page.getByText(/^"for .*!"$/).innerText())));
      opened.add(payload);
    }
    expect(opened).toEqual(new Set(AWKWARD_NAMES.map((name) => `"for ${name}!"`)));
    expect(await page.locator('b').count()).toBe(0);
  }, 90_000);

  it('shows why a message waits for a retry, and promotes it', async () => {
    const { mq, url, seen } = await bootBoard(boot);
    const error = new Error('No mail', { cause: new Error('Connection refused') });
    mq.consume('q', ({ attempt }) => attempt === 1 && Promise.reject(error), { backoff: () => 3_600_000 });
    await mq.publish('q', 1);
    await seen('retrying');
    const page = await open(`${url}/queue/q?status=delayed`);
    await page.getByText('Error', { exact: true }).first().click();
    await page.getByText('Connection refused').first().waitFor();
    expect(await page.getByText('Delay changed').count()).toBe(0);
    await page.getByRole('button', { name: 'Promote all' }).click();
    await page.getByRole('button', { name: 'Confirm' }).click();
    await seen('completed');
  }, 90_000);

  it('shows a hold, and ends it with Resume', async () => {
    const { mq, url, seen } = await bootBoard(boot);
    mq.consume(
      'q',
      ({ data }) => data === 1 && Promise.reject(new RetryLater(3_600_000, { wholeQueue: true })),
    );
    await mq.publishMany('q', [{ data: 1 }, { data: 2 }]);
    await seen('retrying');
    const { heldUntil } = await mq.stats('q');
    const page = await open(`${url}/queue/q`);
    const notice = page.getByText(`Held by a RetryLater until ${new Date(heldUntil!).toISOString()}`);
    await notice.waitFor();
    await page.locator('main button[class*=trigger]').first().click();
    await page.getByRole('menuitem', { name: 'Resume' }).click();
    await page.getByRole('button', { name: 'Confirm' }).click();
    await seen('completed');
    await notice.waitFor({ state: 'hidden' });
  }, 90_000);

  it('tells the user why an action is refused', async () => {
    const { mq, url } = await bootBoard(boot, { queues: { q: {} } });
    await mq.publish('q', { to: 'ada' });
    const page = await open(`${url}/queue/q?status=waiting`);
    // The buttons have no names. This one, before the last, edits the data.
    await page.locator('[class^=jobActions] li:nth-last-child(2) button').click();
    await page.getByRole('button', { name: 'Update', exact: true }).click();
    await page.getByText('cannot be edited').first().waitFor();
  }, 90_000);
});
