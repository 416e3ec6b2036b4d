// What each rule of precise invalidation keeps, and what it must drop.
import { expect } from 'chai'
import { tableReads } from '../../dist/src/operations/format.js'
import { tablesIn } from '../../dist/src/entry/sql-tags.js'
import { describeWith } from '../support/process.js'
import { checkOut, startTracked, warningsOf } from '../support/tracked.js'
import { times, until } from '../support/wait.js'

const FORUM = `
  CREATE TYPE state AS ENUM ('draft', 'public');
  CREATE TABLE users (id serial PRIMARY KEY, name text NOT NULL UNIQUE, bio text, last_seen int);
  CREATE TABLE posts (
    id serial PRIMARY KEY, user_id int NOT NULL REFERENCES users, slug text NOT NULL UNIQUE,
    title text, views int, state state, price numeric, updated_at timestamptz);
  CREATE INDEX ON posts (state); CREATE INDEX ON posts (price);
  CREATE TABLE comments (
    id serial PRIMARY KEY, post_id int REFERENCES posts ON DELETE CASCADE, user_id int REFERENCES users, body text);
  CREATE TABLE likes (post_id int REFERENCES posts ON DELETE CASCADE, user_id int, PRIMARY KEY (post_id, user_id));
  INSERT INTO users (name) VALUES ('ann'), ('bob'), ('cy');
  INSERT INTO posts (user_id, slug, state, price) VALUES (1, 'one', 'public', 1), (2, 'two', 'draft', 2), (2, 'three', 'public', 3);
  INSERT INTO comments (post_id, user_id) VALUES (1, 2), (1, 3), (2, 1);
  INSERT INTO likes VALUES (1, 1), (2, 1);`

const COMMENT = (post) => `INSERT INTO comments (post_id, user_id) VALUES (${post}, 1)`
const NEW_USER = 'INSERT INTO users (name) VALUES (md5(random()::text))'
const title = (id) => `UPDATE posts SET title = 'new' WHERE id = ${id}`
const bio = (id) => `UPDATE users SET bio = 'new' WHERE id = ${id}`

/** Each read, with the writes that must keep it and those that must drop it, in that order. */
const CASES = [
  [
    'SELECT id, name FROM users WHERE id = 1',
    ["UPDATE users SET id = 1, bio = 'x' WHERE id = 1", 'UPDATE users SET id = 1 WHERE id = 1'],
    ["UPDATE users SET id = 1, name = 'di' WHERE id = 1"],
  ],
  [
    'SELECT body FROM comments WHERE post_id = 2',
    ['UPDATE comments SET post_id = 2, user_id = 2 WHERE post_id = 2'],
    ['UPDATE comments SET post_id = 2 WHERE post_id IN (2, 1)'],
  ],
  [
    `SELECT id, coalesce(n, 0) FROM posts LEFT JOIN (SELECT post_id, count(*) AS n FROM comments GROUP BY post_id) c
      ON id = c.post_id ORDER BY id LIMIT 1 OFFSET 1`,
    [COMMENT(1)],
    [COMMENT(2)],
  ],
  [
    "SELECT p.id, c.id FROM posts p LEFT JOIN comments c ON c.post_id = p.id WHERE slug = 'one' ORDER BY c.body, c.id",
    ['DELETE FROM comments WHERE id = 3'],
    ["UPDATE comments SET body = 'x' WHERE id = 2", 'DELETE FROM comments WHERE id = 1'],
  ],
  [
    'SELECT c.id, u.name FROM comments c LEFT JOIN users u ON u.id = c.user_id WHERE c.post_id = 1',
    ['UPDATE comments SET user_id = 2 WHERE id = 3'],
    ['UPDATE comments SET user_id = 1 WHERE id = 2'],
  ],
  [
    "SELECT c.id FROM comments c LEFT JOIN users u ON u.id = c.user_id WHERE u.name = 'bob'",
    [],
    ['UPDATE comments SET user_id = 2 WHERE id = 3'],
  ],
  ['SELECT u.bio FROM posts p JOIN users u ON u.id = p.user_id', [NEW_USER], [bio(1)]],
  [
    'SELECT name FROM users',
    ['UPDATE users SET last_seen = 1'],
    ["UPDATE users SET name = 'di' WHERE id = 3"],
  ],
  [
    "SELECT id, slug, title FROM posts WHERE slug = 'one'",
    [
      title(2),
      "UPDATE posts SET title = 'x' WHERE slug = 'two'",
      'UPDATE posts SET views = 1',
      "INSERT INTO posts (user_id, slug) VALUES (1, 'x')",
    ],
    [
      title(1),
      "UPDATE posts SET title = 'x' WHERE slug = 'one'",
      "UPDATE posts SET slug = 'y' WHERE id = 1",
    ],
  ],
  [
    "SELECT title FROM posts WHERE slug = 'one'",
    [`${title(2)} RETURNING slug`, 'UPDATE posts SET views = 1'],
    [title(1)],
  ],
  [
    "SELECT * FROM posts WHERE slug = 'x'",
    ["INSERT INTO posts (user_id, slug) VALUES (1, 'y')"],
    ["UPDATE posts SET slug = 'x' WHERE id = 1"],
  ],
  [
    'SELECT count(*) FROM likes WHERE post_id = 1',
    [
      'INSERT INTO likes VALUES (2, 7)',
      'DELETE FROM likes WHERE post_id = 2 AND user_id = 1',
      'DELETE FROM posts WHERE id = 2',
    ],
    [
      'INSERT INTO likes VALUES (1, 7)',
      'DELETE FROM likes WHERE user_id = 7',
      'DELETE FROM posts WHERE id = 1',
    ],
  ],
  [
    'SELECT * FROM comments WHERE post_id = 1',
    [
      COMMENT(2),
      COMMENT('NULL'),
      "UPDATE comments SET body = 'x' WHERE post_id = 2",
      'DELETE FROM comments WHERE id = 3',
    ],
    [
      COMMENT("'01'"),
      'UPDATE comments SET post_id = 1 WHERE id = 4',
      'UPDATE comments SET post_id = 2 WHERE id = 1',
    ],
  ],
  [
    'SELECT id, title FROM posts ORDER BY id LIMIT 1',
    [title(2), 'DELETE FROM posts WHERE id = 3'],
    [title(1)],
  ],
  [
    ['SELECT id, title FROM posts ORDER BY id LIMIT 1 OFFSET $1', [0]],
    ['DELETE FROM posts WHERE id = 3'],
    [title(1)],
  ],
  [
    ['SELECT id, title FROM posts ORDER BY id LIMIT 1 OFFSET $1', [1]],
    [title(1)],
    [title(2), 'DELETE FROM posts WHERE id = 1'],
  ],
  [
    'SELECT id, count(*) OVER () FROM posts ORDER BY id LIMIT 1',
    [title(1)],
    ['DELETE FROM posts WHERE id = 3'],
  ],
  [
    'SELECT p.id, p.user_id, u.bio FROM posts p JOIN users u ON u.id = p.user_id ORDER BY p.id LIMIT 1',
    [bio(2), NEW_USER, 'UPDATE users SET last_seen = 1'],
    [bio(1)],
  ],
  [
    'SELECT p.id, (SELECT count(*) FROM comments WHERE post_id = p.id) FROM posts p ORDER BY id LIMIT 1 OFFSET 1',
    [COMMENT(1), "UPDATE comments SET body = 'x'"],
    [COMMENT(2)],
  ],
  [
    'SELECT p.id, count(c.id) FROM posts p LEFT JOIN comments c ON c.post_id = p.id GROUP BY 1 ORDER BY 1 LIMIT 1',
    [COMMENT(2)],
    [COMMENT(1)],
  ],
  [
    'SELECT p.id FROM posts p LEFT JOIN comments c ON c.post_id = p.id GROUP BY 1 ORDER BY count(*) LIMIT 1',
    [title(1)],
    [COMMENT(1), COMMENT(2)],
  ],
  [
    "SELECT c.* FROM comments c JOIN posts p ON p.id = c.post_id WHERE p.slug = 'one'",
    [COMMENT(2)],
    [COMMENT(1)],
  ],
  [
    'SELECT body FROM posts JOIN comments USING (user_id) WHERE posts.user_id = 2',
    [COMMENT(1)],
    ['INSERT INTO comments (user_id) VALUES (2)'],
  ],
  [
    'SELECT id FROM posts p WHERE id = 3 AND NOT EXISTS (SELECT FROM comments WHERE post_id = p.id)',
    [COMMENT(1)],
    [COMMENT(3)],
  ],
  [
    'SELECT count(DISTINCT p.id) FROM posts p LEFT JOIN comments c ON c.post_id = p.id',
    [COMMENT(1), title(1)],
    ['DELETE FROM posts WHERE id = 3'],
  ],
  [
    `SELECT p.id, c.data FROM posts p LEFT JOIN LATERAL (
      SELECT coalesce(json_agg(json_build_array(c.id, c.body, u.data)), '[]'::json) AS data FROM comments c
      LEFT JOIN LATERAL (SELECT json_build_array(id, bio) AS data FROM (SELECT * FROM users WHERE id = c.user_id LIMIT 1) u) u ON true
      WHERE c.post_id = p.id) c ON true WHERE p.slug = 'one'`,
    [
      bio(1),
      NEW_USER,
      COMMENT(2),
      "UPDATE comments SET body = 'x' WHERE id = 3",
      'DELETE FROM comments WHERE id = 3',
    ],
    [bio(3), "UPDATE comments SET body = 'x' WHERE id = 2", COMMENT(1)],
  ],
  [
    "SELECT id FROM posts WHERE state = 'public'",
    ["INSERT INTO posts (user_id, slug, state) VALUES (1, 'x', 'draft')"],
    ["UPDATE posts SET state = 'public' WHERE id = 2"],
  ],
  [
    'SELECT id FROM posts WHERE price = 5',
    [title(1)],
    ["INSERT INTO posts (user_id, slug, price) VALUES (1, 'x', 5.00)"],
  ],
  [
    "SELECT id, unnest(string_to_array(title, ',')) FROM posts",
    ['UPDATE posts SET views = 1'],
    [title(2)],
  ],
  [
    'SELECT to_json(u) FROM users u WHERE id < 3',
    [bio(3)],
    ['UPDATE users SET last_seen = 1 WHERE id = 2'],
  ],
]

const STAMP = (body) => `${FORUM}
  CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} END $$;
  CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION stamp()`

describeWith('initdb')('precise invalidation', () => {
  it('keeps each read through the writes that cannot change it, and through no others', async () => {
    const { lostTo, database } = await startTracked({ schema: FORUM })
    const refill = `TRUNCATE users CASCADE; SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S';
      ${FORUM.slice(FORUM.indexOf('INSERT INTO users'))}`
    for (const [read, keeping, dropping] of CASES) {
      await database.query(refill)
      for (const write of keeping)
        expect(await lostTo(write, { read }), `${write} drops ${read}`).to.eql([])
      for (const write of dropping)
        expect(await lostTo(write, { read }), `${write} keeps ${read}`).to.eql(['read'])
    }
  })

  it('knows the rows as the server sent them, whatever parsers the app has', async () => {
    const types = { getTypeParser: () => (text) => Number(text) + 1 }
    const { lostTo } = await startTracked({ schema: FORUM })
    const reads = { first: [{ text: 'SELECT id, title FROM posts ORDER BY id LIMIT 1', types }] }
    expect([await lostTo(title(2), reads), await lostTo(title(1), reads)]).to.eql([[], ['first']])
  })

  describe('with a trigger', () => {
    const READS = {
      title: 'SELECT id, title FROM posts WHERE id = 1',
      stamp: 'SELECT updated_at FROM posts WHERE id = 1',
      other: 'SELECT * FROM posts WHERE id = 2',
      users: 'TABLE users',
    }
    const VIEW = 'UPDATE posts SET views = 1 WHERE id = 1'
    const USUAL = 'NEW.updated_at = now(); RETURN NEW;'
    const OPAQUE = 'SELECT now() INTO NEW.updated_at; RETURN NEW;'
    const cases = {
      'that only sets a time': [USUAL, {}, ['stamp']],
      'that does so if the row has changed': [
        `IF row(NEW.*) IS DISTINCT FROM row(OLD.*) THEN -- why\n NEW."updated_at" := CURRENT_TIMESTAMP; END IF; RETURN NEW;`,
        {},
        ['stamp'],
      ],
      'that is declared by column': [OPAQUE, { stamp: { columns: ['updated_at'] } }, ['stamp']],
      'that is declared as {}': [OPAQUE, { stamp: {} }, ['title', 'stamp']],
      'that also writes a table': [`UPDATE users SET bio = 'x'; ${USUAL}`, {}, Object.keys(READS)],
      'that replaces its row': [`NEW := OLD; ${USUAL}`, {}, Object.keys(READS)],
    }
    for (const [name, [body, functions, lost]] of Object.entries(cases)) {
      it(name, async () => {
        const { lostTo } = await startTracked({ schema: STAMP(body), functions })
        expect(await lostTo(VIEW, READS)).to.eql(lost)
        if (lost.length < 4) expect(await lostTo(title(9), READS)).to.eql([])
      })
    }

    it('of the extension moddatetime', async () => {
      const { lostTo } = await startTracked({
        schema: `${FORUM} CREATE EXTENSION moddatetime;
          CREATE TRIGGER stamp BEFORE UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION moddatetime(updated_at)`,
      })
      expect(await lostTo(VIEW, READS)).to.eql(['stamp'])
    })

    it('that gives an upsert another key', async () => {
      const schema = STAMP("IF TG_OP = 'INSERT' THEN NEW.id := 2; END IF; RETURN NEW;")
      const { lostTo } = await startTracked({ schema })
      const upsert =
        "INSERT INTO posts (id, user_id, slug) VALUES (9, 1, 'x') ON CONFLICT (id) DO UPDATE SET title = 'x'"
      expect(await lostTo(upsert, READS)).to.include('other')
    })

    it('whose declared column does not exist', async () => {
      const functions = { stamp: { columns: ['updatedAt'] } }
      const { pool, cache } = await startTracked({ schema: STAMP(OPAQUE), functions })
      await pool.query(VIEW)
      expect(warningsOf(cache).join()).to.include('stamp is declared to set updatedAt')
    })
  })

  it('uses an index as soon as the app has made it', async () => {
    const { lostTo } = await startTracked({ schema: FORUM })
    const reads = { seen: 'SELECT id FROM posts WHERE views = 7' }
    const insert = (slug) => `INSERT INTO posts (user_id, slug, views) VALUES (1, '${slug}', 8)`
    expect(await lostTo(insert('x'), reads)).to.eql(['seen'])
    expect(await lostTo('CREATE INDEX ON posts (views)', reads)).to.eql([])
    expect(await lostTo(insert('y'), reads)).to.eql([])
  })

  it('loses no write to a process that has not seen a new index yet', async () => {
    const early = await startTracked({ schema: FORUM })
    await early.pool.query('TABLE posts')
    await early.database.query('CREATE INDEX ON posts (views)')
    const late = await startTracked({ schema: `${FORUM} CREATE INDEX ON posts (views)` })
    const read = 'SELECT id FROM posts WHERE views = 7'
    await late.cache.getOrSet('read', async () => (await late.pool.query(read)).rows)
    await early.pool.query('UPDATE posts SET views = 7 WHERE id = 1')
    const { tags } = late.cache.engine.entries.peek('vread')
    expect(tags).to.include('tpg:posts:views=7/+')
    expect(early.cache.engine.invalidations.history.read(1, { tags, names: [] })).to.have.length(1)
  })

  it('widens step by step for many rows, and still stores and drops', async () => {
    const { lostTo, cache, pool } = await startTracked({
      schema: `${FORUM} INSERT INTO posts (user_id, slug) SELECT 1, i FROM generate_series(4, 10000) i`,
    })
    const some = (count, from = 0) =>
      `SELECT id, title, price FROM posts WHERE id > ${from} ORDER BY id LIMIT ${count}`
    const pages = () =>
      Promise.all(
        times(40, (at) =>
          cache.getOrSet(`page ${at}`, async () => (await pool.query(some(50, 50 * at)), 1)),
        ),
      )
    const reads = { few: some(10), hundreds: some(400), all: some(10_000), pages }
    const view = (id) => `UPDATE posts SET views = 1 WHERE id = ${id}`
    expect(await lostTo(view(1), reads)).to.eql(['hundreds', 'pages'])
    expect(await lostTo(title(9000), reads)).to.eql(['all', 'pages'])
    for (const name of Object.keys(reads))
      expect(cache.engine.entries.peek(`v${name}`)?.tags.length ?? 0).to.be.below(500)
    const { position } = cache.engine.invalidations
    const many =
      'INSERT INTO comments (post_id) SELECT 2 FROM generate_series(1, 100000) RETURNING id'
    expect(
      await lostTo(many, {
        comments: 'SELECT id FROM comments WHERE post_id = 2',
        users: 'TABLE users',
      }),
    ).to.eql(['comments'])
    expect(cache.engine.invalidations.position - position).to.be.below(5)
  })

  it('keeps the meaning of tags that are given by hand', async () => {
    const { lostTo, cache, pool } = await startTracked({ schema: FORUM })
    const reads = {
      row: 'SELECT title FROM posts WHERE id = 1',
      list: 'SELECT id FROM posts WHERE user_id = 2',
      users: 'TABLE users',
    }
    const byHand = (tag) => lostTo(() => cache.invalidate({ tags: [tag] }), reads)
    expect(await byHand('pg:posts')).to.eql(['row', 'list'])
    expect(await byHand('pg:posts:1')).to.eql(['row'])
    expect(await byHand('pg')).to.eql(Object.keys(reads))
    const tagged = { table: () => cache.tag('pg:posts'), scan: () => cache.tag('pg:posts:*') }
    for (const write of [title(1), 'DELETE FROM posts WHERE id = 3', 'ALTER TABLE posts ADD x int'])
      expect(await lostTo(write, tagged), write).to.eql(['table', 'scan'])
    expect(await lostTo(() => pool.query(bio(1)), tagged)).to.eql([])
  })

  it("says in SQL's words what an entry depends on and what dropped it, and shows no text", async () => {
    const { cache, pool } = await startTracked({ schema: FORUM })
    const client = await checkOut(pool)
    await cache.getOrSet('page', async () => {
      await client.query('SELECT count(*) FROM comments WHERE post_id = 7')
      await client.query('SELECT bio FROM users WHERE id IN (1, 2)')
      return (await client.query("SELECT title FROM posts WHERE slug = 'secret'")).rows
    })
    const entry = cache.engine.entries.peek('vpage')
    expect(tableReads(tablesIn(entry.tags))).to.match(
      /^comments where post_id = 7, users \(rows 1, 2; column bio\), posts where slug = [\w-]{12} \(columns (slug, title|title, slug)\)$/,
    )
    await client.query(
      "UPDATE users SET bio = 'secret', last_seen = 1 WHERE id = $1 AND bio IS NULL",
      [2],
    )
    const [{ detail }] = cache.engine.invalidations.history.read(1, entry)
    expect(detail).to.equal('UPDATE users SET bio, last_seen WHERE id = ? AND …')
  })

  for (const [order, mayTie] of [
    ['price IS NULL', true],
    ['id', false],
  ]) {
    it(`says ${mayTie ? 'that' : 'nothing of how'} a mismatch may be a tie under ORDER BY ${order}`, async () => {
      const { cache, pool, database } = await startTracked({ schema: FORUM })
      const load = async () =>
        (await pool.query(`SELECT id, title FROM posts ORDER BY ${order}`)).rows
      const list = cache.wrap(load, { name: 'list', verify: 1 })
      let mismatches = 0
      cache.on('cache.mismatch', () => mismatches++)
      await list()
      // The first moves a row on disk, and the second goes past the tracking.
      await (mayTie
        ? pool.query('UPDATE posts SET views = 1 WHERE id = 1')
        : database.query(title(1)))
      await list()
      await until(() => (cache.clock.advance(500), mismatches > 0))
      expect(warningsOf(cache).join().includes('may be no stale answer but a tie')).to.equal(mayTie)
    })
  }
})
