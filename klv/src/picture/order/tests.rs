use super::*;
use crate::picture::Picture;
use crate::testing;

const LOST: i64 = 99;

/// A picture with this count, `0` being an IDR.
fn coded(count: i64, depth: usize) -> CodedPicture {
    let access = if count == 0 {
        Access::Closed
    } else {
        Access::None
    };
    let order = Some(PictureOrder {
        count,
        restarts: count == 0,
        depth,
        consecutive: false,
    });
    if count == LOST {
        CodedPicture::unplaced(false)
    } else {
        CodedPicture::new(
            Picture {
                access,
                ..Picture::default()
            },
            order,
        )
    }
}

/// Gives the offsets released after each picture.
fn push_all(reorder: &mut ReorderBuffer, depth: usize, counts: &[i64]) -> Vec<Vec<i32>> {
    let mut released = Vec::new();
    for (&count, unit) in counts.iter().zip(testing::units(counts.len())) {
        reorder.push(unit, coded(count, depth)).unwrap();
        released.push(offsets(reorder));
    }
    released
}

fn offsets(reorder: &mut ReorderBuffer) -> Vec<i32> {
    std::iter::from_fn(|| reorder.pop())
        .map(|unit| unit.picture.display_offset)
        .collect()
}

#[test]
fn a_run_is_released_with_its_last_picture_once_the_step_is_known() {
    let released = push_all(
        &mut ReorderBuffer::default(),
        2,
        &[0, 8, 4, 2, 6, 14, 10, 12, 16],
    );
    let none = Vec::new;
    assert_eq!(
        released,
        [
            none(),
            none(),
            vec![0],
            none(),
            vec![3, 0, -2, -1],
            none(),
            none(),
            vec![2, -1, -1],
            vec![0]
        ]
    );
}

#[test]
fn an_offset_is_foreseen_once_the_step_is_known_and_until_that_fails() {
    let counts = [0, 4, 2, 8, 6, 16, 12, 10, 14, 0, 6, 2, 4, 0, -2, 4, 2, 8, 6];
    let mut reorder = ReorderBuffer::default();
    let mut foreseen = Vec::new();
    let mut shown = Vec::new();
    for (count, mut unit) in counts.into_iter().zip(testing::units(counts.len())) {
        let mut coded = coded(count, 2);
        let offset = reorder.likely_offset(&coded);
        unit.was_foreseen = offset.is_some();
        coded.picture.display_offset = offset.unwrap_or(0);
        reorder.push(unit, coded).unwrap();
        foreseen.push(offset);
        shown.extend(offsets(&mut reorder));
    }
    assert_eq!(foreseen[..4], [None; 4]);
    assert_eq!(
        foreseen[5..13],
        shown[5..13].iter().copied().map(Some).collect::<Vec<_>>()
    );
    assert_eq!((foreseen[13], shown[13], foreseen[18]), (Some(0), 1, None));
}

#[test]
fn counts_in_steps_of_one_are_not_taken_for_steps_of_two() {
    assert_eq!(
        push_all(&mut ReorderBuffer::default(), 1, &[0, 2, 1, 4, 3]).concat(),
        [0, 1, -1, 1, -1]
    );
}

#[test]
fn a_lost_picture_takes_the_place_that_the_others_leave() {
    let whole = [0, 6, 2, 4, 12, 8, 10, 18, 14, 16, 20, 0];
    for lost in 4..11 {
        let mut counts = whole;
        counts[lost] = LOST;
        assert_eq!(
            push_all(&mut ReorderBuffer::default(), 1, &counts).concat(),
            [0, 2, -1, -1, 2, -1, -1, 2, -1, -1, 0]
        );
    }
}

#[test]
fn pictures_may_lead_an_idr() {
    assert_eq!(
        push_all(&mut ReorderBuffer::default(), 1, &[0, -4, -2, 6, 2, 4]).concat(),
        [2, -1, -1, 2, -1, -1]
    );
}

/// The counts that are missing at a cut, and the offsets once stand-ins have come for them.
fn cut(reorder: &mut ReorderBuffer) -> (Vec<i64>, Vec<i32>) {
    let missing = reorder.missing();
    reorder.cut(testing::units(missing.len()));
    (missing, offsets(reorder))
}

#[test]
fn a_cut_fills_the_holes_in_the_last_run() {
    let mut reorder = ReorderBuffer::default();
    assert_eq!(
        push_all(&mut reorder, 1, &[0, 6, 2, 4, 12, 8]).concat(),
        [0, 2, -1, -1]
    );
    assert_eq!(cut(&mut reorder), (vec![10], vec![2, -1, -1]));

    push_all(&mut reorder, 2, &[0, 8, 4, 2, 6, 16, 12]);
    assert_eq!(cut(&mut reorder), (vec![10, 14], vec![3, 0, -2, -1]));

    push_all(&mut reorder, 1, &[0, 6, 2, 4, 12, LOST]);
    assert_eq!(cut(&mut reorder), (vec![10], vec![2, -1, -1]));
}

#[test]
fn a_fresh_idr_is_taken_to_have_as_many_leading_pictures_as_the_last() {
    let mut reorder = ReorderBuffer::default();
    push_all(&mut reorder, 2, &[0, 4, 2, 6, 0]);
    assert_eq!(cut(&mut reorder), (vec![], vec![0]));

    push_all(&mut reorder, 2, &[0, -4, -2, 0]);
    assert_eq!(cut(&mut reorder), (vec![-4, -2], vec![2, -1, -1]));
}
