import { expect, it } from '@jest/globals';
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

  it('tells the user why an action is refused', async () => {
    const { mq, url } = await bootBoard(boot, { queues: { q: {} } });
    await mq.publish('q', 1, { delayMs: 3_600_000 });
    const page = await open(`${url}/queue/q?status=delayed`);
    await page.getByRole('button', { name: 'Promote all' }).click();
    await page.getByRole('button', { name: 'Confirm' }).click();
    await page.getByText('cannot be started early').first().waitFor();
    expect(await page.getByText('Delay changed').count()).toBe(0);
  }, 90_000);
});
