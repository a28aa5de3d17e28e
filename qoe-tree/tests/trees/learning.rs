use qoe_tree::Value::{Nominal, Number, Unknown};
use qoe_tree::{Advisor, Attribute, Costs, Dataset, Learner, Model};

use crate::{names, printed};

fn one_number(rows: impl IntoIterator<Item = (f64, usize)>) -> Dataset {
    let mut data = Dataset::new(vec![Attribute::numeric("x")], "class", names("a b")).unwrap();
    for (x, class) in rows {
        data.push(&[Number(x)], Some(class), 1.0).unwrap();
    }
    data
}

#[test]
fn a_threshold_is_a_value_that_was_seen_even_in_a_row_without_a_class() {
    let mut data = one_number([(1.0, 0), (2.0, 0), (8.0, 1), (9.0, 1)]);
    let tree = |data: &Dataset| printed(&Learner::new(data).unwrap().train().unwrap());
    assert_eq!(tree(&data), "x <= 2: a (2.0)\nx > 2: b (2.0)\n");
    data.push(&[Number(4.0)], None, 1.0).unwrap();
    assert_eq!(tree(&data), "x <= 4: a (2.0)\nx > 4: b (2.0)\n");
}

#[test]
fn a_row_with_an_unknown_value_is_shared_among_the_branches() {
    let attributes = vec![Attribute::nominal("link", names("fibre radio dsl"))];
    let mut data = Dataset::new(attributes, "class", names("bad good")).unwrap();
    for (link, class, weight) in [(Nominal(0), 1, 9.0), (Nominal(1), 0, 3.0), (Unknown, 0, 1.0)] {
        data.push(&[link], Some(class), weight).unwrap();
    }
    let model = Learner::new(&data).unwrap().train().unwrap();
    assert_eq!(
        printed(&model),
        "link = fibre: good (9.75/0.75)\nlink = radio: bad (3.25)\nlink = dsl: good (0.0)\n"
    );
    for point in [Unknown, Nominal(2), Nominal(3), Number(1.0)] {
        assert!((model.classify(&[point]).confidence.unwrap() - 9.0 / 13.0).abs() < 1e-12);
    }
}

#[test]
fn cross_validation_tests_each_row_once_on_a_tree_that_has_not_seen_it() {
    // The two rows of class b make a leaf only when both are learnt from.
    let data = one_number((0..10).map(|x| (f64::from(x >= 8), usize::from(x >= 8))));
    let learner = Learner::new(&data).unwrap();
    assert_eq!(learner.training_confusion(&learner.train().unwrap()).0, [[8.0, 0.0], [0.0, 2.0]]);
    let confusion = learner.cross_validate(10, 1).unwrap();
    assert_eq!(confusion.0, [[8.0, 0.0], [2.0, 0.0]]);
    assert!(learner.cross_validate(11, 1).is_err());
    assert!(Learner::new(&one_number([])).is_err());
}

#[test]
fn a_deep_tree_needs_no_stack() {
    let work = || {
        // Each split can only peel one stripe off.
        let data = one_number((0..24_000u32).map(|x| (f64::from(x / 40), x as usize / 40 % 2)));
        let model = Learner::new(&data).unwrap().train().unwrap();
        let text = printed(&model);
        assert!(text.contains(&"|   ".repeat(500)));
        assert_eq!(printed(&Model::from_j48(&text).unwrap()), text);
        assert_eq!(Model::from_json(&model.to_json().unwrap()).unwrap(), model);
        assert!(model.classify(&[]).confidence.is_some());
        let advisor = Advisor::new(model, "b", &Costs::new()).unwrap();
        assert_eq!(advisor.advise(&[Number(300.0)], usize::MAX).remedies.len(), 2);
    };
    std::thread::Builder::new().stack_size(48 << 10).spawn(work).unwrap().join().unwrap();
}
