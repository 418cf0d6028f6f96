import { onDemand } from '../../lib/backend/redis/script/on-demand.js';

const CODE = `
local function atStart()
end
atStart()
local function shared()
end
function actions.one()
  shared()
end
function ops.direct()
  -- unused() is only mentioned.
  return 'a' ..shared()
end
function ops.byName(op)
  actions[op.action]()
end
function ops.outer()
  ops.direct()
end
local function unused()
end`;

it('defines each function of the script for just the operations that can reach it', () => {
  const heads = onDemand(CODE).match(/.*function .*/g);
  expect(heads).toEqual([
    'local function atStart()',
    'local shared if wanted.direct or wanted.byName or wanted.outer then function shared()',
    'if wanted.byName then function actions.one()',
    'if wanted.direct or wanted.outer then function ops.direct()',
    'if wanted.byName then function ops.byName(op)',
    'if wanted.outer then function ops.outer()',
    'local unused if false then function unused()',
  ]);
});
